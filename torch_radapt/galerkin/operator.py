"""The differential operator on a grid: for any coefficients, and faster for separable ones."""

from functools import cached_property

import torch
from sympy import Expr
from torch import Tensor

from ..linalg import kronecker_apply, kronecker_stencil
from ..linalg.diagonalized import BandModes, along
from ..linalg.stencil import to_bands
from ..problems.form import Orders, Separated
from .grid import Grid


class Operator:
    """B and the strong operator by sum factorization."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.form = grid, grid.space.form
        self.separated: Separated | None = None

    def stencil(self) -> Tensor:
        """The entries of K; see `linalg.StencilFactorization`."""
        return self.grid.stencil(self.form.weak)

    def apply(self, coefficients: Tensor) -> Tensor:
        """K U, without K."""
        return self.careful_apply(coefficients)

    def careful_apply(self, coefficients: Tensor) -> Tensor:
        """Differencing U first keeps the digits that K's rounded entries lose on thin elements."""
        weak, grid = self.form.weak, self.grid
        trials = {trial: grid.evaluate(coefficients, trial) for trial in dict.fromkeys(t for _, t in weak)}
        fluxes: dict[Orders, Tensor] = {}
        for (test, trial), factor in weak.items():
            term = grid.times(factor, trials[trial])
            fluxes[test] = fluxes[test] + term if test in fluxes else term
        terms = (grid.integrate(flux, test) for test, flux in fluxes.items())
        return sum(terms, next(terms))

    def strong(self, coefficients: Tensor) -> Tensor:
        """∇·(σ∇u) - β·∇u - αu at the points, times the geometry's volume factor."""
        return self.grid.combination(self.form.strong, coefficients)


class KroneckerOperator(Operator):
    """The same, as short sums of Kronecker products of matrices that belong to one axis each."""

    modes = BandModes

    def __init__(self, grid: Grid, separated: Separated) -> None:
        super().__init__(grid)
        self.separated, self._strong = separated, separated.strong
        self.matrices = []  # [terms, batch, n, n] for each axis
        for axis, sample in enumerate(grid.samples):
            kinds = [(term[axis], test[axis], trial[axis]) for test, trial, term in separated.weak]
            made = {kind: sample.matrix(self._factor(axis, kind[0]), *kind[1:]) for kind in dict.fromkeys(kinds)}
            self.matrices.append(torch.stack([made[kind] for kind in kinds]))

    def _factor(self, axis: int, factor: Expr) -> Tensor | None:
        """[batch, points, panels]; None for 1."""
        sample, size = self.grid.samples[axis], [n if a in (0, 1 + axis) else 1 for a, n in enumerate(self.grid.shape)]
        return None if factor == 1 else self.grid.scope(factor).expand(size).reshape(sample.batch, sample.points, -1)

    @cached_property
    def bands(self) -> list[Tensor]:
        """[batch, terms, n, 2 degree + 1] for each axis."""
        return [to_bands(matrix.detach().transpose(0, 1), self.grid.space.degree) for matrix in self.matrices]

    def stencil(self) -> Tensor:
        return kronecker_stencil(self.bands)

    def apply(self, coefficients: Tensor) -> Tensor:
        return kronecker_apply(self.matrices, coefficients)

    def strong(self, coefficients: Tensor) -> Tensor:
        def rows(axis: int, order: int, factor: Expr) -> Tensor:
            dense, values = self.grid.samples[axis].dense(order), self._factor(axis, factor)
            return dense if values is None else dense * values.reshape(len(dense), -1, 1)

        total = None
        for orders, term in self._strong:
            values = coefficients
            for axis in range(len(orders) - 1, 0, -1):
                values = along(rows(axis, orders[axis], term[axis]), values, axis - len(orders))
            left, right = rows(0, orders[0], term[0]), values.flatten(2)
            total = left.bmm(right) if total is None else total.baddbmm_(left, right)
        assert total is not None
        return total.view(self.grid.shape)
