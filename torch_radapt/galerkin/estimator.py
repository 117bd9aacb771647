"""The residual estimator η of the paper's section 3.1, element by element."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import torch
from sympy import Expr
from torch import Tensor

from ..problems.evaluation import Scope
from ..splines import Rule
from .assembly import System
from .grid import Grid, scope_on
from .space import on_axis

CORNERS_AND_CENTRE = (1e-9, 0.5, 1 - 1e-9)


def root(squares: Tensor) -> Tensor:
    """The square root, with gradient 0 and not NaN where it is exactly 0."""
    zero = squares <= 0
    return squares.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


class Estimator:
    """η_E² for each element. With `weighted` off, the weights hold sizes alone, without σ and μ."""

    def __init__(self, system: System, weighted: bool = True) -> None:
        self.system, self.space, self.form, self.weighted = system, system.space, system.space.form, weighted
        self.axes = range(self.space.dimension)
        self.shape = (self.space.batch, *self.space.elements)
        self.widths = [on_axis(self.space.knots[axis].widths, axis, len(self.axes)) for axis in self.axes]
        self.diffusion = self._least(self.form.diffusion) if weighted else self.widths[0].new_ones(())

    def __call__(self, coefficients: Tensor) -> Tensor:
        """[batch, N₁, N₂, ...]; a face's term is shared between its elements."""
        total = self._weight() * self._element_residuals(coefficients)
        for axis in self.axes:
            total = self._add_jumps(total, coefficients, axis)
        for side, data in self.system.neumann:
            axis, element = side.axis, self._elements(data.grid, side.axis)
            flux = self._flux(data.grid, axis, coefficients)
            norm = data.squared_misfit(-flux if side.direction > 0 else flux, self.form.geometry.area(axis), axis)
            weight = self._face_size(data.grid, axis) / self._beside(self.diffusion, element, axis)
            total = total.scatter_add(1 + axis, element, weight * norm)
        return total

    def _weight(self) -> Tensor:
        """ρ_E² = min(h_E² / σ_E, 1 / μ_E), or the first where μ_E ≤ 0."""
        weight = self._squared_diameter(self.axes) / self.diffusion
        if self.form.mu == 0 or not self.weighted:
            return weight
        return weight / (weight * self._least(self.form.mu)).clamp_min(1)

    def _element_residuals(self, coefficients: Tensor) -> Tensor:
        """‖f + ∇·(σ∇u) - β·∇u - αu‖² on each element."""
        return self.system.source.squared_misfit(self.system.operator.strong(coefficients), self.form.volume)

    def _add_jumps(self, total: Tensor, coefficients: Tensor, axis: int) -> Tensor:
        """h_I / σ_I ‖[σ ∂u/∂n]‖² on every C0 line across an axis."""
        space, dim = self.space, 1 + axis
        lines = space.marks[axis][:, 1:-1]
        if space.continuity == 0:
            lines = torch.arange(1, space.elements[axis], device=space.device).expand(space.batch, -1)
        if not (count := lines.shape[1]):
            return total
        grid = self.system.grid.face(axis, lines.repeat(1, 2), (1,) * count + (-1,) * count)
        element = self._elements(grid, axis)
        flux = self._flux(grid, axis, coefficients)
        # Both sides see the same jump, and each takes half of the term.
        squares = grid.times(1 / self.form.geometry.area(axis), (flux - flux.roll(count, dim)).square())
        norm = grid.integrate_elements(squares, skip=axis)
        size, diffusion = self._face_size(grid, axis), self._beside(self.diffusion, element, axis)
        if len(self.axes) == 1:
            size = torch.minimum(size, size.roll(count, dim))
        term = size * norm / (2 * torch.maximum(diffusion, diffusion.roll(count, dim)))
        if not self.form.box.active.all():
            active = self._beside(self._active, element, axis)
            term = term * (active & active.roll(count, dim))
        return total.scatter_add(dim, element, term)

    def _flux(self, grid: Grid, axis: int, coefficients: Tensor) -> Tensor:
        """σ ∂u/∂n across an axis, times the physical over the box measure of the face."""
        across = self.form.orders(axis)
        return grid.combination({trial: f for (test, trial), f in self.form.weak.items() if test == across}, coefficients)

    def _beside(self, values: Tensor, element: Tensor, axis: int) -> Tensor:
        """Per-element values, for the element beside each face."""
        return values.expand(self.shape).gather(1 + axis, element)

    @cached_property
    def _active(self) -> Tensor:
        """Which elements lie in no hole."""
        index = [on_axis(blocks, axis, len(self.axes)) for axis, blocks in enumerate(self.space.blocks)]
        return torch.tensor(self.form.box.active, device=self.space.device)[tuple(index)]

    def _elements(self, grid: Grid, axis: int) -> Tensor:
        """The element beside each face, as an index for gather and scatter."""
        element = grid.samples[axis].rule.element
        assert element is not None
        return on_axis(element, axis, len(self.axes)).expand(*self.shape[: 1 + axis], -1, *self.shape[2 + axis :])

    def _face_size(self, grid: Grid, axis: int) -> Tensor:
        """A face's diameter; in 1D, where it has none, its element's."""
        if len(self.axes) == 1:
            return self._squared_diameter(self.axes).sqrt().gather(1, self._elements(grid, axis))
        if len(self.axes) == 2 and not self.form.geometry.curved:
            return self.widths[1 - axis]
        return self._squared_diameter([a for a in self.axes if a != axis], {axis: grid.samples[axis].rule}).sqrt()

    def _squared_diameter(self, axes: Sequence[int], face: dict[int, Rule] | None = None) -> Tensor:
        """The longest diagonal of each element or face, under the map's linearization at its centre."""
        h, geometry = self.widths, self.form.geometry
        if not geometry.curved:
            return sum((h[a] * h[a] for a in axes[1:]), h[axes[0]] * h[axes[0]])
        scope = scope_on(self.space, self._centres | (face or {}))
        parts = {(a, b): h[a] * h[b] * scope(geometry.metric[a, b]) for a in axes for b in axes}
        signs = (dict(zip(axes, (1, *rest))) for rest in itertools.product((1, -1), repeat=len(axes) - 1))
        diagonals = [sum(sign[a] * sign[b] * part for (a, b), part in parts.items()) for sign in signs]
        return torch.stack(torch.broadcast_tensors(*diagonals)).amax(0)

    @cached_property
    def _centres(self) -> dict[int, Rule]:
        return {axis: Rule.within(self.space.knots[axis], (0.5,)) for axis in self.axes}

    @cached_property
    def _corners(self) -> Scope:
        return scope_on(self.space, {a: Rule.within(self.space.knots[a], CORNERS_AND_CENTRE) for a in self.axes})

    def _least(self, formula: Expr) -> Tensor:
        """The infimum over each element, taken over its corners, its centre and the midpoints between."""
        if formula.is_Rational:
            return self.widths[0].new_full((), float(formula))
        if self.form.box.constant_in_blocks(formula):
            return scope_on(self.space, self._centres)(formula)
        values = self._corners(formula)
        for dim in range(1, values.ndim):
            if values.shape[dim] > 1:
                values = values.unflatten(dim, (len(CORNERS_AND_CENTRE), -1)).amin(dim)
        return values
