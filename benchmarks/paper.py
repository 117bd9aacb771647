"""Run the paper's protocol from configs/paper, and compare it with the paper's tables cell by cell."""

import protocol
from protocol import HERE, PAPER

from torch_radapt.output.tables import markdown

HEADLINES = {"singular_power": 64, "helmholtz": 128, "arctan": 32, "lshape": 64, "boundary_layer": 32}


def errors(pool, at, elements):
    """The uniform mesh's error, and the median over the seeds of the adapted one."""
    adapted = sorted(model.solve(at, elements).error.item() for model in pool.models)
    return pool.model.solve(at, elements, uniform=True).error.item(), adapted[len(adapted) // 2]


def config(family):
    return HERE.parent / "configs" / "paper" / f"{family}.yaml"


def main():
    flags = protocol.arguments(__doc__)
    protocol.train_all(flags, "paper", config)
    pools = protocol.pools(flags, "paper")
    cells = {key: protocol.cells(pool) for key, pool in pools.items()}
    protocol.write_cells(flags.results / "paper.csv", [row for rows in cells.values() for row in rows])

    summary = []
    for (family, degree), rows in cells.items():
        (headline,) = (row for row in rows if row["elements"] == HEADLINES[family])
        paper, score = PAPER[family, degree, HEADLINES[family]], protocol.mean_score(rows)
        theirs = paper["uniform_error"] / paper["adapted_error"]
        gains = f"{headline['gain']:.3g} ({theirs:.3g}) at N = {HEADLINES[family]}"
        rate = f"{pools[family, degree].rate('adapted'):.2f}"
        summary.append([family, degree, rows[0]["seeds"], f"{score:.2f}", gains, rate])
    print(markdown(["family", "p", "seeds", "mean score", "gain (paper)", "rate"], summary))

    if ("singular_power", 3) in pools:
        uniform, adapted = errors(pools["singular_power", 3], {"nu": 1.7213}, 64)
        print(f"\nsingular_power at nu = 1.7213, p = 3, N = 64: gain {uniform / adapted:.0f} (349)")
    if ("helmholtz", 2) in pools:
        uniform, adapted = errors(pools["helmholtz", 2], {"c": 5}, 32)
        print(f"helmholtz at c = 5, p = 2, N = 32: error {uniform:.3g} (24) uniform, {adapted:.2g} (0.34) adapted")

    names = {"uniform_error": ".2e", "adapted_error": ".2e", "uniform_effectivity": ".1f", "adapted_effectivity": ".1f"}
    for family in flags.families:
        lines = [
            [row["degree"], f"{row['elements']}{'' if row['trained'] else '*'}"]
            + [f"{row[name]:{style}} ({row['paper_' + name]:{style}})" for name, style in names.items()]
            + [f"{row['score']:.2f}"]
            for degree in flags.degrees
            for row in cells.get((family, degree), [])
        ]
        print(f"\n### {family}\n\n" + markdown(["p", "N", *(name.replace("_", " ") for name in names), "score"], lines))


if __name__ == "__main__":
    main()
