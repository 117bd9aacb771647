"""Public benchmarks: the published value beside ours, at degree 3."""

import torch
from protocol import HERE

import torch_radapt as ra
from torch_radapt.output.tables import markdown
from torch_radapt.problems.files import read_yaml

STEPS = 100


def main():
    torch.set_num_threads(1)
    rows = []
    for entry in read_yaml(HERE / "data" / "published.yaml")["benchmarks"]:
        problem, elements = ra.Problem(**entry["problem"]), entry["elements"]
        if "adapt" in entry:
            solution = ra.optimize_mesh(problem, elements=elements, loss="enriched", steps=STEPS, **entry["adapt"])
        else:
            solution = ra.solve(problem, elements=elements)
        mesh = "uniform" if "adapt" not in entry else "warped" if solution.warp is not None else "adapted"
        ours, error = solution.outputs["value"].item(), solution.output_errors["value"].item()
        rows.append(
            [
                entry["title"],
                entry["quantity"],
                entry["published"],
                f"{ours:.7g}",
                f"{error:.0e}",
                f"{elements}, {mesh}",
            ]
        )
        print(*rows[-1], flush=True)
    print("\n" + markdown(["benchmark", "quantity", "published", "ours", "estimated error", "N"], rows))


if __name__ == "__main__":
    main()
