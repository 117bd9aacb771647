"""The sizes and the coefficient bounds that weigh the estimator's residuals."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import torch
from sympy import Expr
from torch import Tensor

from ..problems.evaluation import Scope
from ..splines import Rule
from .grid import scope_on
from .space import Space, on_axis

CORNERS_AND_CENTRE = (1e-9, 0.5, 1 - 1e-9)


class ElementWeights:
    """Arrays broadcast as [batch, N₁, N₂, ...]. With `weighted` off they hold sizes alone, without σ and μ."""

    def __init__(self, space: Space, weighted: bool) -> None:
        self.space, self.form, self.weighted, self.axes = space, space.form, weighted, range(space.dimension)
        self.widths = [on_axis(space.knots[axis].widths, axis, space.dimension) for axis in self.axes]
        self.diffusion = self._least(self.form.diffusion) if weighted else self.widths[0].new_ones(())

    def squared_rho(self) -> Tensor:
        """ρ_E² = min(h_E² / σ_E, 1 / μ_E), or the first where μ_E ≤ 0."""
        weight = self.squared_diameter(self.axes) / self.diffusion
        if self.form.mu == 0 or not self.weighted:
            return weight
        return weight / (weight * self._least(self.form.mu)).clamp_min(1)

    def squared_diameter(self, axes: Sequence[int], face: dict[int, Rule] | None = None) -> Tensor:
        """The longest diagonal of each element or face, under the map's linearization at its centre."""
        h, geometry = self.widths, self.form.geometry
        if not geometry.curved:
            return sum((h[a].square() for a in axes[1:]), h[axes[0]].square())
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
