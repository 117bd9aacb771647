"""The source and the Neumann data on a grid.

Sharp data need many quadrature points. Where they are separable and the operator maps a polynomial to one of
the same degree, those points stay on single axes: the data f give way to their projection Πf on each element,
carried by degree + 1 points. Nothing is lost, since (f, v) = (Πf, v) and ‖f - Lu‖² = ‖Πf - Lu‖² + ‖f - Πf‖².
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from sympy import Expr
from torch import Tensor

from ..constants import constant
from ..linalg.stencil import outer_sum
from ..problems.separation import Term
from ..splines import Rule
from ..splines.quadrature import gauss, lagrange
from .grid import Grid, scope_on
from .space import Space


class Data:
    """A formula, read at the grid's points; zero where not `covered`."""

    def __init__(self, grid: Grid, formula: Expr, covered: Tensor | None = None) -> None:
        self.grid, self.formula, self.covered = grid, formula, covered

    @cached_property
    def values(self) -> Tensor:
        values = self.grid.scope(self.formula)
        return values if self.covered is None else torch.where(self.covered, values, 0.0)

    def load(self) -> Tensor:
        """The integral against each basis function."""
        return self.grid.integrate(self.values, self.grid.space.form.orders())

    def squared_misfit(self, other: Tensor, density: Expr, skip: int | None = None) -> Tensor:
        """∫ (f + other)² / density on each element, or on each face across the axis `skip`."""
        misfit = other + self.values
        misfit = misfit if self.covered is None else torch.where(self.covered, misfit, 0.0)
        return self.grid.integrate_elements(self.grid.times(1 / density, misfit.square()), skip)


class Projection:
    """Functions of one axis, from a fine rule to degree + 1 Gauss points an element, and what that loses."""

    def __init__(self, space: Space, axis: int, rule: Rule, factors: Sequence[Expr]) -> None:
        self._rule, self._knots, count = rule, space.knots[axis], space.degree + 1
        self.columns = {factor: column for column, factor in enumerate(dict.fromkeys(factors))}
        scope, size = scope_on(space, {axis: rule}), [space.batch] + [1] * space.dimension
        size[1 + axis] = rule.x[0].numel()
        values = torch.stack([scope(factor).expand(size) for factor in self.columns]).view(-1, *rule.x.shape)
        self._share = gauss(count, space.device)[1]
        shapes = lagrange(count, rule.local if rule.local.ndim == 3 else rule.local[None])[:, None]
        moments = rule.collect((shapes * (values * rule.weight)).sum(3), self._knots.elements)
        projected = moments / (self._share[..., None, None] * self._knots.widths)
        self._lost = (values - (shapes * rule.pick(projected)[..., None, :]).sum(0)) * rule.share.sqrt()
        self.values = projected.permute(1, 2, 0, 3)  # [factors, batch, points, N]

    @cached_property
    def grams(self) -> Tensor:
        """∫ fⱼ fₖ over each element for the projections, the remainders and both: [3 factors², batch, N]."""
        kept = ((self.values * self._share)[:, None] * self.values).sum(3) * self._knots.widths
        lost = self._rule.collect(
            (self._lost[:, None] * self._lost).sum(3) * self._rule.width[:, 0], self._knots.elements
        )
        return torch.cat([kept, lost, kept + lost]).flatten(0, 1)


@constant
def _indices(values: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, device=device)


class ProjectedData(Data):
    """Σ ⊗ terms. On a face, the projection across it is None, and the factors there are read as they are."""

    def __init__(self, plain: Data, terms: Sequence[Term], projections: Sequence[Projection | None]) -> None:
        super().__init__(plain.grid, plain.formula)
        grid, self._projections = plain.grid, projections
        self._columns: list[list[int]] = []
        self._factors: list[Tensor] = []  # [batch, terms, points]
        for projection, factors in zip(projections, zip(*terms)):
            self._columns.append([projection.columns[factor] for factor in factors] if projection else [])
            if projection is None:
                size = (grid.space.batch, *(1,) * len(projections))
                values = torch.stack([grid.scope(factor).expand(size) for factor in factors])
            else:
                values = projection.values.index_select(0, _indices(tuple(self._columns[-1]), grid.space.device))
            self._factors.append(values.flatten(2).transpose(0, 1))

    @cached_property
    def values(self) -> Tensor:
        return outer_sum(self._factors)

    def load(self) -> Tensor:
        if len(self._factors) == 1:
            return super().load()
        weighted = [f * s.rule.weight.reshape(s.batch, 1, -1) for s, f in zip(self.grid.samples, self._factors)]
        return outer_sum([factor.bmm(sample.dense(0)) for sample, factor in zip(self.grid.samples, weighted)])

    def squared_misfit(self, other: Tensor, density: Expr, skip: int | None = None) -> Tensor:
        """Adds ‖f - Πf‖², the product of (kept + lost) less that of kept, as a telescoping sum: no subtraction."""
        axes, parts = [axis for axis, projection in enumerate(self._projections) if projection], []
        for axis, (projection, columns) in enumerate(zip(self._projections, self._columns)):
            if projection is None:
                across = self._factors[axis]
                parts.append((across * across.mT).view(len(across), -1, 1).repeat(1, len(axes), 1))
                continue
            count, kinds = len(projection.columns), [0 if axis < b else 1 if axis == b else 2 for b in axes]
            rows = tuple((kind * count + j) * count + k for kind in kinds for j in columns for k in columns)
            parts.append(projection.grams.index_select(0, _indices(rows, other.device)).transpose(0, 1))
        return super().squared_misfit(other, density, skip) + outer_sum(parts).clamp_min(0)
