"""Functions as spline coefficients, by interpolation at the Greville points: Dirichlet data, and starting guesses."""

import functools
import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..constants import constant
from ..linalg.diagonalized import along
from ..problems.boundary import Condition
from ..problems.evaluation import Scope
from ..problems.form import Form
from ..splines import Rule
from .grid import Grid
from .space import Space


class Interpolation:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.grid = Grid(
            space,
            [
                Rule.at(knots, knots.wrapped(knots.greville) if knots.periodic else knots.greville)
                for knots in space.knots
            ],
        )
        self._inverse = functools.cache(self._inverse_along)

    def __call__(self, values: Tensor, axes: Sequence[int] | None = None) -> Tensor:
        """From values on `grid`, along all its axes or some."""
        for axis in self.grid.axes if axes is None else axes:
            values = along(self._inverse(axis), values, axis - self.space.dimension)
        return values

    def of(self, components: Callable[[int], Tensor]) -> Tensor:
        count = len(self.space.form.law.unknown)
        return self.space.stacked([self(self.grid.full(components(c)).contiguous()) for c in range(count)])

    def _inverse_along(self, axis: int) -> Tensor:
        knots, matrix = self.space.knots[axis], self.grid.sample(axis).dense(0)
        if knots.periodic:
            originals = torch.arange(knots.size, device=matrix.device) % (knots.size - knots.overlap)
            matrix = torch.zeros_like(matrix[..., knots.overlap :]).index_add(2, originals, matrix)
        # The normal equations are well conditioned here, and avoid torch's unreliable batched LU.
        inverse = torch.cholesky_solve(matrix.mT, torch.linalg.cholesky_ex(matrix.mT @ matrix).L)
        return inverse[:, originals] if knots.periodic else inverse


def lifting(space: Space) -> Tensor:
    """Coefficients that interpolate the Dirichlet data, and are zero elsewhere.

    Where sides meet and disagree, they take the mean. The initial value gives way to them.
    """
    conditions, zeros = space.form.dirichlet, space.zeros()
    if all(condition.value == 0 for condition in conditions):
        return zeros
    interpolation, sides, count, initial = Interpolation(space), zeros, zeros, zeros
    for condition, mask in zip(conditions, space.numbering.masks[1:]):
        values = 0.0 if condition.value == 0 else _on_side(interpolation, condition, mask)
        if condition.side.axis < space.problem.box.spatial:
            sides, count = sides + torch.where(mask, values, zeros), count + mask
        else:
            initial = torch.where(mask, values, zeros)
    sides, count = space.numbering.joined(sides), space.numbering.joined(count)
    return torch.where(count > 0, sides / count.clamp_min(1), initial)


def _on_side(interpolation: Interpolation, condition: Condition, mask: Tensor) -> Tensor:
    """With length 1 across the side, and along the components."""
    space, side, box = interpolation.space, condition.side, interpolation.space.problem.box
    others = [axis for axis in range(space.dimension) if axis != side.axis]
    if condition.value.has(*box.axes):
        grid = interpolation.grid.side(side)
        coordinates = {box.names[axis]: grid.coordinate(axis) for axis in others}
        coordinates[box.names[side.axis]] = space.lines[side.axis][side.index]
        if _undefined_on_the_edge(space.form, condition):
            coordinates = {name: grid.within_block(grid.coordinate(axis), axis) for axis, name in enumerate(box.names)}
        values = Scope(coordinates, space.device, outer=space.scope)(condition.value)
        covered = space.components(mask)[condition.component].any(1 + side.axis, keepdim=True)
        values = interpolation(torch.where(covered, values, 0.0).expand(grid.shape).contiguous(), others)
    else:
        values = space.scope(condition.value)
    return values[..., None] if space.form.law.shape else values


@constant
def _undefined_on_the_edge(form: Form, condition: Condition) -> bool:
    """Whether the formula fails on the side or at its corners, but has a limit there, as x log x does."""
    box, side = form.box, condition.side
    ends = [[(a, 1) for a in lines[:-1]] + [(b, -1) for b in lines[1:]] for lines in box.lines]
    ends[side.axis] = [(box.lines[side.axis][side.index], -side.direction)]
    corners = torch.tensor(list(itertools.product(*ends)), dtype=torch.float64, device="cpu")  # [corners, axes, 2]

    def at(steps: float) -> Tensor:
        places = corners[..., 0] + steps * corners.new_tensor(box.insets) * corners[..., 1]
        return form.scatter(condition.value, dict(enumerate(places.T[..., None])))

    size = form.scatter(condition.value).abs().nanmedian()
    return bool((~at(0).isfinite() & ((at(1) - at(100)).abs() <= 1e-3 * size)).any())
