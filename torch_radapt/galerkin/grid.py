"""Tensor products of rules. Every sum runs one axis at a time (sum factorization)."""

import collections
import functools
from collections.abc import Mapping, Sequence

import torch
from sympy import Expr
from torch import Tensor

from ..linalg.diagonalized import along
from ..problems.evaluation import Scope
from ..problems.form import Orders
from ..problems.survey import FINE, Survey
from ..splines import Rule, Sample
from ..splines.sample import FaceSample
from .space import Space, on_axis


def scope_on(space: Space, rules: Mapping[int, Rule]) -> Scope:
    """The parameters, and the coordinates of some axes, to broadcast as [batch, points₁, points₂, ...]."""
    names, dimension = space.problem.box.names, space.dimension

    def coordinate(axis: int, part: str) -> Tensor:
        return on_axis(getattr(rules[axis], part), axis, dimension)

    points, lost = ({names[a]: functools.partial(coordinate, a, part) for a in rules} for part in ("x", "lost"))
    return Scope(space.parameters | points, space.device, lost, space.scope)


def resolving_rule(space: Space, axis: int, survey: Survey, extra: int = 0) -> Rule:
    """Gauss points on pieces of the elements that are no larger than the survey's panels around them."""
    knots, (cuts, widths) = space.knots[axis], survey.cuts[axis]
    points = max(FINE[0], space.degree + 5)
    if survey.lean:
        points = max(
            space.degree + 2 + (space.dimension == 2 and knots.elements < 24), 8 if survey.singular[axis] else 4
        )
    if space.form.constant_coefficients and space.form.constant_data and survey is space.cases.survey:
        return Rule.gauss(knots, space.degree + 1)
    shared = knots.breakpoints.new_tensor(cuts).expand(space.batch, -1)
    if len(cuts):  # an element that is no larger than the panels it meets needs no cut
        holders = knots.widths.detach().gather(1, knots.locate(shared)).amax(0)
        shared = shared[:, holders > shared.new_tensor(widths * (1 + 1e-9))]
    if survey.jumps[axis]:
        shared = torch.cat([shared, survey.switches(axis, space.cases.values, shared)], 1)
    return Rule.composite(knots, points + extra, shared, survey.singular[axis])


class Grid:
    """A space's basis and its problem's formulas at the points of one rule for each axis.

    From 2D on, an axis's basis is a small dense matrix: those products run fastest, and cost less than the solve.
    """

    def __init__(self, space: Space, samples: Sequence[Sample]) -> None:
        self.space, self.samples = space, tuple(samples)
        self.shape = (space.batch, *(sample.panels * sample.points for sample in samples))
        self.scope = scope_on(space, dict(enumerate(sample.rule for sample in self.samples)))
        # Shrinking an axis comes first, and widening it last.
        self._order = sorted(range(len(samples)), key=lambda axis: self.shape[1 + axis])

    @classmethod
    def of(cls, space: Space, rules: Sequence[Rule]) -> "Grid":
        return cls(space, [basis.sample(rule) for basis, rule in zip(space.bases, rules)])

    def face(self, axis: int, index: Tensor, sides: tuple[int, ...]) -> "Grid":
        """This grid on the breakpoints `index` of one axis; see `Rule.face`."""
        basis, samples = self.space.bases[axis], list(self.samples)
        rule = Rule.face(basis.knots, index, sides, self.space.problem.box.insets[axis])
        samples[axis] = FaceSample(basis.knots, basis.polynomials, rule, sides)
        return Grid(self.space, samples)

    def times(self, formula: Expr, values: Tensor) -> Tensor:
        return values if formula == 1 else self.scope(formula) * values

    def combination(self, factors: Mapping[Orders, Expr], coefficients: Tensor) -> Tensor:
        """Σ factor ∂^orders u at the points."""
        terms = [self.times(factor, self.evaluate(coefficients, orders)) for orders, factor in factors.items()]
        return sum(terms[1:], terms[0])

    def evaluate(self, coefficients: Tensor, orders: Orders) -> Tensor:
        """A derivative of the splines [batch, n₁, n₂, ...] at the points."""
        if len(self.samples) == 1:
            return self.samples[0].evaluate(coefficients, orders[0])
        for axis in self._order:
            coefficients = along(self.samples[axis].dense(orders[axis]), coefficients, axis - len(orders))
        return coefficients

    def integrate(self, values: Tensor, orders: Orders) -> Tensor:
        """∫ values ∂^orders N for each basis function N: [batch, n₁, n₂, ...]."""
        values = values.expand(self.shape)
        if len(self.samples) == 1:
            return self.samples[0].integrate(values, orders[0])
        for axis in reversed(self._order):
            sample = self.samples[axis]
            tests = sample.dense(orders[axis]).mT * sample.rule.weight.reshape(sample.batch, 1, -1)
            values = along(tests, values, axis - len(orders))
        return values

    def stencil(self, factors: Mapping[tuple[Orders, Orders], Expr]) -> Tensor:
        """Σ ∫ factor ∂^test Nᵢ ∂^trial Nⱼ; see `linalg.StencilFactorization`. Like terms join axis by axis."""
        parts = {orders: self.scope(factor).expand(self.shape) for orders, factor in factors.items()}
        for sample in reversed(self.samples):
            groups = collections.defaultdict(list)
            for (test, trial), values in parts.items():
                moved = values.movedim(-1, 1)
                groups[test[:-1], trial[:-1]].append((moved.reshape(*moved.shape[:2], -1), test[-1], trial[-1]))
            parts = {key: sample.bands(group).view(len(moved), -1, *moved.shape[2:]) for key, group in groups.items()}
        return parts[(), ()]

    def integrate_elements(self, values: Tensor, skip: int | None = None) -> Tensor:
        """∫ values over each element, [batch, N₁, N₂, ...]; the axis `skip` is left as it is."""
        values, dimension = values.expand(self.shape), len(self.samples)
        summed = [(axis, sample) for axis, sample in enumerate(self.samples) if axis != skip]
        for axis, sample in summed:
            share = sample.rule.share.view(sample.points, -1, *(1,) * (dimension - 1 - axis))
            values = (values.unflatten(1 + axis, (sample.points, -1)) * share).sum(1 + axis)
        for axis, sample in summed:
            values = values * on_axis(sample.rule.width, axis, dimension)
            if sample.rule.element is not None:
                shape = (*values.shape[: 1 + axis], sample.knots.elements, *values.shape[2 + axis :])
                index = on_axis(sample.rule.element, axis, dimension).expand_as(values)
                values = values.new_zeros(shape).scatter_add_(1 + axis, index, values)
        return values
