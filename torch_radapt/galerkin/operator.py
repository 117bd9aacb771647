"""The differential operator on a grid: for any coefficients, and faster for separable ones."""

from functools import cached_property

import torch
from torch import Tensor

from ..linalg import kronecker_apply, kronecker_stencil
from ..problems.form import Orders, Separated
from .grid import Grid
from .source import factors_on


class Operator:
    """B and the strong operator by sum factorization."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.form = grid, grid.space.form

    def stencil(self) -> Tensor:
        """The entries of K; see `linalg.StencilFactorization`."""
        terms = (self.grid.integrate_pairs(self.grid.scope(f), *orders) for orders, f in self.form.weak.items())
        return sum(terms, next(terms))

    def apply(self, coefficients: Tensor) -> Tensor:
        """K U, without K. Differencing U first keeps the digits that K's rounded entries lose on thin elements."""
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

    def __init__(self, grid: Grid, separated: Separated) -> None:
        super().__init__(grid)
        self.separated = separated
        self.matrices = [self._matrices(axis) for axis in range(len(grid.samples))]

    def _scaled(self, axis: int, terms: list) -> Tensor:
        """Each term's factor times its derivative of the basis: [terms, batch, panels, points, degree + 1]."""
        sample, factors = self.grid.samples[axis], [term[-1][axis] for term in terms]
        values = torch.stack([sample.values(term[-2][axis]) for term in terms])
        if all(factor == 1 for factor in factors):
            return values
        return values * factors_on(self.grid.space, axis, sample.rule, factors)[..., None]

    def _matrices(self, axis: int) -> Tensor:
        """[terms, batch, n, n]"""
        sample, terms = self.grid.samples[axis], self.separated.weak
        tests = torch.stack([sample.values(test[axis]) for test, _, _ in terms]) * sample.rule.weight[..., None]
        local = (tests.mT @ self._scaled(axis, terms)).flatten(2)
        size = sample.knots.size
        slots = (sample.functions[..., None] * size + sample.functions[:, :, None]).flatten(1).expand_as(local)
        return local.new_zeros(*local.shape[:2], size * size).scatter_add(2, slots, local).unflatten(2, (size, size))

    def stencil(self) -> Tensor:
        return kronecker_stencil(self.matrices, self.grid.space.degree)

    def apply(self, coefficients: Tensor) -> Tensor:
        return kronecker_apply(self.matrices, coefficients)

    @cached_property
    def _strong(self) -> list[Tensor]:
        return [s.spread(self._scaled(axis, self.separated.strong)) for axis, s in enumerate(self.grid.samples)]

    def strong(self, coefficients: Tensor) -> Tensor:
        return kronecker_apply(self._strong, coefficients)
