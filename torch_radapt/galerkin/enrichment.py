"""The distance to a richer Galerkin solution: an error estimate that needs no exact solution.

The richer space has one degree more on a refinement of the same mesh. Where its solution is r times as far
from the exact one, the distance lies between 1 - r and 1 + r times the true error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .assembly import Assembly
from .mesh import memory_needed
from .norms import relative
from .solver import solve_system
from .space import Space

LAYER_RATIO = 0.15
BUDGET = 1.5e9  # bytes for one case, above which the estimate takes a leaner space


@dataclass(frozen=True)
class Distance:
    space: Space  # the richer one
    parts: Tensor  # see `norms.squared_parts`
    squared_size: Tensor

    @property
    def relative(self) -> Tensor:
        return relative(self.parts.flatten(2).sum((0, 2)), self.squared_size)


def distance(
    space: Space, coefficients: Tensor, assembly: Assembly, halve: bool, layers: int, everywhere: bool = False
) -> Distance:
    """Elements are halved if asked, and cut into geometric `layers` where singularities can lie.

    Those places are singular ends of the data and, in 2D and 3D, interfaces; or `everywhere`, all block ends.
    The problem's `features` are added where the mesh is too coarse to see them.
    """
    meshes = [_refined(space, axis, halve, layers, _ends(space, axis, everywhere)) for axis in range(space.dimension)]
    rich = Space(space.cases, meshes, space.degree + 1, space.continuity + 1 if space.continuity else 0)
    system = assembly(rich)
    return Distance(rich, *system.distance(solve_system(system)[0], space, coefficients))


@torch.no_grad()
def estimated_error(space: Space, coefficients: Tensor, assembly: Assembly) -> Tensor:
    """The relative distance to the richest space within budget, a few cases at a time: [batch]."""
    blocks = [len(lines) - 1 for lines in space.problem.box.lines]
    for halve, layers, everywhere in ((True, 3, True), (True, 3, False), (False, 3, False), (False, 0, False)):
        ends = [len(_ends(space, axis, everywhere)) for axis in range(space.dimension)]
        sizes = [(1 + halve) * n + layers * e + b for n, e, b in zip(space.shape, ends, blocks)]
        if (needed := memory_needed(space.problem, sizes, space.degree + 1, 1)) <= BUDGET:
            break
    results = []
    for rows in torch.arange(space.batch, device=space.device).split(max(1, int(BUDGET / 4 / needed))):
        results.append(distance(space[rows], coefficients[rows], assembly, halve, layers, everywhere).relative)
    return torch.cat(results)


def _ends(space: Space, axis: int, everywhere: bool) -> list[tuple[int, int]]:
    """(index of the line, direction into the block)"""
    lines, singular = space.problem.box.lines[axis], space.cases.survey.singular[axis]
    ends = [(i + (direction < 0), direction) for i in range(len(lines) - 1) for direction in (1, -1)]
    inner = range(1, len(lines) - 1) if space.dimension > 1 else ()
    return [(i, direction) for i, direction in ends if everywhere or i in inner or (lines[i], direction) in singular]


def _refined(space: Space, axis: int, halve: bool, layers: int, ends: Sequence[tuple[int, int]]) -> Tensor:
    knots, lines = space.knots[axis], space.problem.box.lines[axis]
    points = [knots.breakpoints]
    if halve:
        points.append(knots.breakpoints[:, :-1] + knots.widths / 2)
    for index, direction in ends if layers else ():
        width = knots.widths.gather(1, space.marks[axis][:, index, None] - int(direction < 0))
        # Layers are less steep where they would be too thin for the spacing of floats, or are left out.
        ratio = (2e-14 * abs(lines[index]) / width.detach()).pow(1 / layers).clamp_min(LAYER_RATIO)
        if ratio.max() < 0.45:
            shares = ratio ** torch.arange(1, layers + 1, device=space.device)
            points.append(lines[index] + direction * width * shares)
    refined = torch.cat(points, 1).sort().values if len(points) > 1 else points[0]
    return _with_features(refined, *space.problem.features[axis])


def _with_features(points: Tensor, positions: np.ndarray, sizes: np.ndarray) -> Tensor:
    """Add the places around which some case's element is too large, each kept clear of that element's ends."""
    if not len(positions):
        return points
    places, limits = points.new_tensor(positions).repeat(len(points), 1), points.new_tensor(sizes)
    index = torch.searchsorted(points.detach(), places)
    left, right = points.gather(1, index - 1), points.gather(1, index)
    if not (needed := ((right - left) > limits).any(0)).any():
        return points
    gap = torch.minimum(limits / 40, (right - left) / 5)
    return torch.cat([points, places.clamp(left + gap, right - gap)[:, needed]], 1).sort().values
