"""Draw the README's animation from a run of `fit skew_flow --mesh.warp true`."""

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

ELEMENTS, FRAMES = 16, 24
# Darker beyond 0 and lighter beyond 1, so that overshoots show.
COLOURS = LinearSegmentedColormap.from_list(
    "plume", [(0, "#03060f"), (0.125, "#14315c"), (0.5, "#9c4a7e"), (0.875, "#ee8a3c"), (1, "#ffe3a3")], N=1001
)


def frame(model, theta):
    figure = Figure((8, 4.35), dpi=110)
    for index, name in enumerate(("Uniform", "Learned")):
        solution = model.solve({"eps": 6e-4, "theta": theta, "c": 0.2}, ELEMENTS, uniform=not index)
        axes = figure.add_axes((0.012 + 0.498 * index, 0.02, 0.478, 0.88))
        Plane(Case(solution), cells=192).draw(axes, Normalize(-1 / 6, 7 / 6), COLOURS)
        error = 100 * solution.estimated_error.item()
        axes.set_title(f"{name} mesh, {solution.unknowns} unknowns: error {error:.{2 * index}f}%", fontsize=11.5)
        axes.set_axis_off()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("--out", type=Path, default=HERE.parent / "docs" / "images" / "skew_flow.gif")
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", ".*cannot be trusted")
    model = ra.load(flags.run)
    figures = [frame(model, theta) for theta in 0.55 - 0.25 * np.cos(np.linspace(0, np.pi, FRAMES // 2 + 1))]
    write_gif(figures + figures[-2:0:-1], flags.out, milliseconds=130)


if __name__ == "__main__":
    main()
