"""Draw the manual's animation of a run of `fit skew_flow --mesh.warp true`, or of `fit hemker`."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from protocol import HERE

import torch_radapt as ra
from torch_radapt.output.animation import write_gif
from torch_radapt.output.planes import Plane
from torch_radapt.output.sampling import Case

FRAMES = 24
# Darker beyond 0 and lighter beyond 1, so that overshoots show.
COLOURS = LinearSegmentedColormap.from_list(
    "plume", [(0, "#03060f"), (0.125, "#14315c"), (0.5, "#9c4a7e"), (0.875, "#ee8a3c"), (1, "#ffe3a3")], N=1001
)


SWING = np.cos(np.linspace(0, np.pi, FRAMES // 2 + 1))
# By family: its cases, its elements, the figure's size, and the places of the uniform and the learned mesh in it.
FAMILIES = {
    "skew_flow": (
        [{"eps": 6e-4, "theta": theta, "c": 0.2} for theta in 0.55 - 0.25 * SWING],
        16,
        (8, 4.35),
        [(0.012, 0.02, 0.478, 0.88), (0.51, 0.02, 0.478, 0.88)],
    ),
    "hemker": (
        [{"eps": eps} for eps in 10 ** (SWING - 3)],
        12,
        (8, 4.8),
        [(0.012, 0.51, 0.976, 0.41), (0.012, 0.02, 0.976, 0.41)],
    ),
}


def frame(model, at):
    _, elements, size, places = FAMILIES[model.problem.name]
    figure = Figure(size, dpi=110)
    for index, name in enumerate(("Uniform", "Learned")):
        solution, axes = model.solve(at, elements, uniform=not index), figure.add_axes(places[index])
        Plane(Case(solution), cells=192).draw(axes, Normalize(-1 / 6, 7 / 6), COLOURS)
        error, case = 100 * solution.estimated_error.item(), f", ε = {at['eps']:.1e}" * (len(at) == 1)
        title = f"{name} mesh, {solution.unknowns} unknowns{case}: error {error:.{2 * index}f}%"
        axes.set_title(title, fontsize=11.5)
        axes.set_axis_off()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("--out", type=Path, help="by default in docs/images")
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", ".*cannot be trusted")
    model = ra.load(flags.run)
    figures = [frame(model, at) for at in FAMILIES[model.problem.name][0]]
    out = flags.out or HERE.parent / "docs" / "images" / f"{model.problem.name}.gif"
    write_gif(figures + figures[-2:0:-1], out, milliseconds=130)


if __name__ == "__main__":
    main()
