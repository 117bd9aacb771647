"""A solution as a ParaView file, and as knots and coefficients for SciPy."""

from pathlib import Path

import meshio
import numpy as np

from .sampling import Case

FORMAT_VERSION = 1
# The nodes of VTK's quadratic cells, as half-steps along each axis.
CELLS = (
    ("line3", "0 2 1"),
    ("quad9", "00 20 22 02 10 21 12 01 11"),
    (
        "hexahedron27",
        "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 011 211 101 121 110 112 111",
    ),
)


def write_vtk(case: Case, path: Path) -> None:
    """One quadratic cell for each element: `u` and `gradient` at its nodes, and its `indicator` η_E."""
    space = case.solution.space
    kind, nodes = CELLS[space.dimension - 1]
    lines = [case.subdivided(axis, 2) for axis in range(space.dimension)]
    blocks = np.ix_(*(part[case.index].numpy(force=True) for part in space.blocks))
    active = space.problem.box.active[blocks]
    corners = 2 * np.argwhere(active)[:, None] + np.array([list(map(int, node)) for node in nodes.split()])
    flat = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), [len(line) for line in lines])
    used, cells = np.unique(flat, return_inverse=True)

    def vectors(values: np.ndarray) -> np.ndarray:
        return np.pad(values.reshape(-1, space.dimension)[used], ((0, 0), (0, 3 - space.dimension)))

    mesh = meshio.Mesh(
        vectors(case.positions(lines)),
        [(kind, cells.reshape(flat.shape))],
        point_data={"u": case.values(lines).ravel()[used], "gradient": vectors(case.gradient(lines))},
        cell_data={"indicator": [case.solution.indicators[case.index].numpy(force=True)[active]]},
    )
    mesh.write(path)


def write_spline(case: Case, path: Path) -> None:
    """An .npz file with `degree`, `coefficients`, and `knots_0`, `knots_1`, ... in the order of the axes."""
    solution = case.solution
    arrays = {f"knots_{axis}": knots[case.index].numpy(force=True) for axis, knots in enumerate(solution.knots)}
    arrays["coefficients"] = solution.coefficients[case.index].numpy(force=True)
    arrays |= {"degree": np.array(solution.degree), "format_version": np.array(FORMAT_VERSION)}
    with path.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
