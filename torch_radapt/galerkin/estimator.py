"""The residual estimator η of the paper's section 3.1, element by element."""

from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .grid import Grid
from .space import on_axis
from .weights import ElementWeights

if TYPE_CHECKING:
    from .assembly import System


class Estimator(ElementWeights):
    """η_E² for each element."""

    def __init__(self, system: "System", weighted: bool = True) -> None:
        super().__init__(system.space, weighted)
        self.system, self.shape = system, (self.space.batch, *self.space.elements)

    def __call__(self, coefficients: Tensor) -> Tensor:
        """[batch, N₁, N₂, ...]; a face's term is shared between its elements."""
        total = self.squared_rho() * self._element_residuals(coefficients)
        for axis in self.axes:
            total = self._add_jumps(total, coefficients, axis)
        for side, data in self.system.neumann:
            axis, element = side.axis, self._elements(data.grid, side.axis)
            flux = self._flux(data.grid, axis, coefficients)
            norm = data.squared_misfit(-flux if side.direction > 0 else flux, self.form.geometry.area(axis), axis)
            weight = self._face_size(data.grid, axis) / self._beside(self.diffusion, element, axis)
            total = total.scatter_add(1 + axis, element, weight * norm)
        return total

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
        return grid.combination(
            {trial: f for (test, trial), f in self.form.weak.items() if test == across}, coefficients
        )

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
            return self.squared_diameter(self.axes).sqrt().gather(1, self._elements(grid, axis))
        if len(self.axes) == 2 and not self.form.geometry.curved:
            return self.widths[1 - axis]
        return self.squared_diameter([a for a in self.axes if a != axis], {axis: grid.samples[axis].rule}).sqrt()
