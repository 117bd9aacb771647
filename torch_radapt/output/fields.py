"""Pictures of solutions and their meshes, for any problem. A 3D solution is shown on a slice."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure, FigureBase

from ..galerkin import Solution, Space
from ..galerkin.mesh import uniform_breakpoints
from ..problems.symbolic import State
from .sampling import Case

COLOURS = {"uniform": "tab:blue", "adapted": "tab:orange", "exact": "black", "interface": "tab:green"}
Compared = Mapping[str, Case]  # by label; the last is the one of interest


@torch.no_grad()
def with_uniform(case: Case) -> Compared:
    """The case beside its solution on the uniform mesh, unless that is the same."""
    space = case.solution.space[case.index : case.index + 1]
    mesh = uniform_breakpoints(space.problem, space.elements, space.device)
    if all(np.allclose(case.breakpoints(axis), part[0].cpu(), rtol=1e-12, atol=0) for axis, part in enumerate(mesh)):
        return {"uniform": case}
    return {"uniform": Case(Solution(Space(space.cases, mesh, space.degree, space.continuity))), "adapted": case}


def _main(cases: Compared) -> Case:
    return list(cases.values())[-1]


def _axes_by_grading(case: Case) -> list[int]:
    widths = [np.diff(case.breakpoints(axis)) for axis in range(case.solution.space.dimension)]
    return sorted(range(len(widths)), key=lambda axis: round(np.log(widths[axis] / widths[axis].sum()).mean(), 6))


def _through(case: Case) -> list[np.ndarray]:
    """A position on each axis: the middle; with holes, that of the last block in the domain."""
    box = case.solution.problem.box
    block = np.argwhere(box.active)[-1] if not box.active.all() else None
    spans = [lines if block is None else lines[block[axis] : block[axis] + 2] for axis, lines in enumerate(box.lines)]
    return [np.array([(span[0] + span[-1]) / 2]) for span in spans]


def _finest(case: Case, axis: int) -> tuple[float, int]:
    """The breakpoint that the mesh is graded toward, and the direction of its smallest element from there."""
    edges = case.breakpoints(axis)
    smallest = int(np.diff(edges).argmin())
    at_right = edges[smallest + 1] in case.solution.problem.box.lines[axis]
    return (edges[smallest + 1], -1) if at_right else (edges[smallest], 1)


def draw_section(figure: FigureBase, cases: Compared) -> None:
    """u along the most graded axis, with a marker at each Greville point."""
    main, axes = _main(cases), figure.subplots()
    axis, problem = _axes_by_grading(main)[0], main.solution.problem
    fixed = _through(main)

    def along(x: np.ndarray) -> list[np.ndarray]:
        return [*fixed[:axis], x, *fixed[axis + 1 :]]

    x = np.unique(np.concatenate([case.subdivided(axis, 12) for case in cases.values()]))
    if problem.form.exact is not None:
        exact = main.formulas(along(x), problem.form.exact[:1]).ravel()
        axes.plot(x, exact, color=COLOURS["exact"], lw=3, alpha=0.3, label="exact")
    for label, case in cases.items():
        axes.plot(x, case.values(along(x)).ravel(), color=COLOURS[label], lw=1.2, label=label)
        greville = case.greville(axis)
        axes.plot(greville, case.values(along(greville)).ravel(), "o", color=COLOURS[label], ms=3)
    where = ", ".join(f"{name} = {fixed[a][0]:.3g}" for a, name in enumerate(problem.box.names) if a != axis)
    axes.set(xlabel=problem.box.names[axis], ylabel="u", title=f"u and Greville points{where and ' at ' + where}")
    axes.legend()


def draw_knots(figure: FigureBase, cases: Compared) -> None:
    """Where each breakpoint of the uniform mesh went."""
    box = _main(cases).solution.problem.box
    for axis, axes in enumerate(figure.subplots(len(box.names), squeeze=False)[:, 0]):
        rows = np.array([case.breakpoints(axis) for case in cases.values()])
        heights = -np.arange(len(rows))
        axes.plot(rows, heights, color="0.7", lw=0.5)
        for label, row, height in zip(cases, rows, heights):
            axes.plot(row, np.full_like(row, height), "|", color=COLOURS[label], ms=10)
        for line in box.lines[axis][1:-1]:
            axes.axvline(line, color=COLOURS["interface"], lw=1)
        axes.set(xlabel=box.names[axis], yticks=heights, yticklabels=list(cases), title="" if axis else "breakpoints")
        axes.margins(y=0.2)


def draw_second_derivative(figure: FigureBase, cases: Compared) -> None:
    """|u''| against the distance from the point that a 1D mesh is graded toward."""
    main, axes = _main(cases), figure.subplots()
    (origin, direction), form = _finest(main, 0), main.solution.problem.form
    edges = main.breakpoints(0)
    distance = np.geomspace(np.diff(edges).min() / 10, abs(edges[-1 if direction > 0 else 0] - origin), 600)[:-1]
    lines = [origin + direction * distance]
    curves = (
        {}
        if form.exact is None
        else {"exact": main.formulas(lines, [form.law.at(State.of(0, 0, 0), form.exact)]).ravel()}
    )
    for label, values in (
        curves | {label: case.values(lines, State.of(0, 0, 0)) for label, case in cases.items()}
    ).items():
        width, alpha = (3, 0.3) if label == "exact" else (1.2, 1)
        axes.plot(distance, np.abs(values), color=COLOURS[label], label=label, lw=width, alpha=alpha)
    positive = any(np.abs(line.get_ydata()).max() > 0 for line in axes.lines)
    axes.set(xscale="log", yscale="log" if positive else "linear", title="second derivative")
    axes.set(xlabel=f"distance from {form.box.names[0]} = {origin:.4g}", ylabel="|u''|")
    axes.legend()


def _draw_plane(figure: FigureBase, cases: Compared, slope: bool) -> None:
    main = _main(cases)
    problem, shown = main.solution.problem, sorted(_axes_by_grading(main)[:2])
    fixed, parts = _through(main), max(1, 192 // main.solution.elements)
    lattices = [
        [case.subdivided(a, parts) if a in shown else at for a, at in enumerate(fixed)] for case in cases.values()
    ]
    # Colours belong to cells, so they are read at the centres.
    centres = [[(x[1:] + x[:-1]) / 2 if len(x) > 1 else x for x in lines] for lines in lattices]
    fields = [c.slope(at) if slope else c.values(at) for c, at in zip(cases.values(), centres)]
    low, high = np.nanmin(fields[-1]), np.nanmax(fields[-1])
    typical = float(np.nanmedian(fields[0]))
    scale = (
        LogNorm(max(low, typical / 3), min(high, typical * 1e3), clip=True)
        if slope and high > 2 * typical > 0
        else Normalize(low, high)
    )
    names = list(problem.geometry.positions)
    row: list[Axes] = list(figure.subplots(1, len(cases), squeeze=False)[0])
    for axes, (label, case), lines, field in zip(row, cases.items(), lattices, fields):
        positions = case.positions(lines).reshape(len(lines[shown[0]]), len(lines[shown[1]]), -1)
        seen = sorted(np.argsort(-np.ptp(positions, axis=(0, 1)), kind="stable")[:2])
        positions, field = positions[..., seen], field.reshape(len(positions) - 1, -1)
        image = axes.pcolormesh(*np.moveaxis(positions, -1, 0), field, norm=scale, cmap="magma" if slope else "viridis")
        _draw_lines(axes, positions, np.isfinite(field), parts)
        extent = np.ptp(positions, axis=(0, 1))
        axes.set(
            xlabel=names[seen[0]],
            ylabel=names[seen[1]],
            title=label,
            aspect=1 if extent.max() < 4 * extent.min() else "auto",
        )
        if slope:
            focus = main.positions(
                [np.array([_finest(main, a)[0]]) if a in shown else at for a, at in enumerate(fixed)]
            )
            corner = np.clip(
                focus.ravel()[seen] - extent / 8, positions.min((0, 1)), positions.max((0, 1)) - extent / 4
            )
            axes.set(xlim=(corner[0], corner[0] + extent[0] / 4), ylim=(corner[1], corner[1] + extent[1] / 4))
    cut = "".join(f" at {name} = {fixed[a][0]:.3g}" for a, name in enumerate(problem.box.names) if a not in shown)
    figure.colorbar(image, ax=row, label=("|∇u|" if slope else "u") + cut, shrink=0.8)


def _draw_lines(axes: Axes, positions: np.ndarray, inside: np.ndarray, parts: int) -> None:
    """The knot lines, where a cell beside them is in the domain."""
    for points, cells in ((positions, inside), (positions.swapaxes(0, 1), inside.T)):
        beside = np.pad(cells, ((1, 1), (0, 0)))
        visible = (beside[:-1] | beside[1:])[::parts]
        segments = np.stack([points[::parts, :-1], points[::parts, 1:]], 2)[visible]
        axes.add_collection(LineCollection(list(segments), colors="white", linewidths=0.5))


def draw_solution(figure: FigureBase, cases: Compared) -> None:
    """u with the mesh."""
    if _main(cases).solution.space.dimension == 1:
        draw_section(figure, cases)
    else:
        _draw_plane(figure, cases, slope=False)


def draw_gradient(figure: FigureBase, cases: Compared) -> None:
    """|∇u| with the mesh, around the finest element."""
    _draw_plane(figure, cases, slope=True)


def _drawings(cases: Compared) -> dict[str, Any]:
    if _main(cases).solution.space.dimension == 1:
        return {"solution": draw_solution, "knots": draw_knots, "second_derivative": draw_second_derivative}
    return {"solution": draw_solution, "section": draw_section, "gradient": draw_gradient, "knots": draw_knots}


def figures(cases: Compared) -> dict[str, Figure]:
    """Each picture that suits the dimension, by name."""
    result = {}
    for name, draw in _drawings(cases).items():
        result[name] = Figure((8, 3.9), layout="constrained")
        result[name].suptitle(_main(cases).title, fontsize=10)
        draw(result[name], cases)
    return result


def overview(case: Case) -> Figure:
    """All of them in one figure, beside the uniform mesh."""
    cases = with_uniform(case)
    drawings = _drawings(cases)
    flat = len(drawings) == 3
    figure = Figure((13, 3.8 if flat else 7.4), layout="constrained")
    figure.suptitle(case.title)
    grid = figure.add_gridspec(1, 3) if flat else figure.add_gridspec(2, 2, width_ratios=(1.6, 1))
    for index, draw in enumerate(drawings.values()):
        draw(figure.add_subfigure(grid[index]), cases)
    return figure


def mesh_figure(solution: Solution) -> Figure:
    figure, case = Figure((5, 4), layout="constrained"), Case(solution)
    figure.suptitle(case.title, fontsize=8)
    draw_solution(figure, {"adapted": case})
    return figure
