"""What each part of the default recipe is worth: the mean cell score with that part alone put back."""

import protocol

from torch_radapt.output.tables import markdown

VARIANTS = {
    "default": ("nothing", {}),
    "element-map": ("the paper's mesh map", {"mesh": {"map": "element", "interfaces": "block"}}),
    "residual-loss": ("the paper's loss", {"training": {"loss": "residual"}}),
    "adam": ("Adam, at the rate 0.01", {"training": {"optimizer": "adam", "learning_rate": 0.01}}),
    "block": ("fixed counts in the blocks", {"mesh": {"interfaces": "block"}}),
}


def main():
    flags, rows = protocol.arguments(__doc__), []
    for recipe, (label, settings) in VARIANTS.items():
        # Of the five families, only helmholtz lets elements cross an interface.
        families = [family for family in flags.families if recipe != "block" or family == "helmholtz"]
        chosen = type(flags)(**vars(flags) | {"families": families})
        protocol.train_all(chosen, recipe, lambda family: family, **settings)
        pools = protocol.pools(chosen, recipe)
        cells = [
            [row for key in pools if key[0] == family for row in protocol.cells(pools[key])]
            for family in flags.families
        ]
        rows.append([label, *(f"{protocol.mean_score(own):.2f}" if own else "-" for own in cells)])
    print(markdown(["put back", *flags.families], rows))


if __name__ == "__main__":
    main()
