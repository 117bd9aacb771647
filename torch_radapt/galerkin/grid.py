"""Tensor products of rules. Every sum runs one axis at a time (sum factorization)."""

import functools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

from sympy import Expr
from torch import Tensor
import torch

from ..problems.evaluation import Scope
from ..problems.form import Orders
from ..problems.survey import FINE, Survey
from ..splines import Rule, Sample
from .space import Space, on_axis


def scope_on(space: Space, rules: Mapping[int, Rule]) -> Scope:
    """The parameters, and the coordinates of some axes, to broadcast as [batch, points₁, points₂, ...]."""
    names, dimension = space.problem.box.names, space.dimension
    variables = {name: on_axis(column, 0, dimension) for name, column in space.cases.values.items()}
    variables |= {names[axis]: on_axis(rule.x, axis, dimension) for axis, rule in rules.items()}

    def lost(axis: int) -> Tensor:
        return on_axis(rules[axis].lost, axis, dimension)

    return Scope(variables, space.device, {names[axis]: functools.partial(lost, axis) for axis in rules})


def resolving_rule(space: Space, axis: int, survey: Survey, extra: int = 0) -> Rule:
    """Gauss points on the pieces into which the survey's panels and the elements cut each other."""
    knots, (cuts, widths) = space.knots[axis], survey.cuts[axis]
    shared = knots.breakpoints.new_tensor(cuts).expand(space.batch, -1)
    if len(cuts):  # an element that is no larger than the panels it meets needs no cut
        holders = knots.widths.detach().gather(1, knots.locate(shared))
        shared = shared[:, holders.amax(0) > shared.new_tensor(widths) * (1 + 1e-9)]
    if survey.jumps[axis]:
        shared = torch.cat([shared, survey.switches(axis, space.cases.values, shared)], 1)
    points = max(FINE[0], space.degree + 5)
    if survey.lean:
        coarse = space.dimension == 2 and knots.elements < 24
        points = max(space.degree + 2 + coarse, 4)
    points = max(points, 8) if survey.singular[axis] else points
    return Rule.composite(knots, points + extra, shared, survey.singular[axis])


class Grid:
    """A space's basis and its problem's formulas at the points of one rule for each axis."""

    def __init__(self, space: Space, samples: Sequence[Sample]) -> None:
        self.space, self.samples = space, tuple(samples)
        self.shape = (space.batch, *(sample.panels * sample.points for sample in samples))

    @classmethod
    def of(cls, space: Space, rules: Sequence[Rule]) -> "Grid":
        return cls(space, [basis.sample(rule) for basis, rule in zip(space.bases, rules)])

    def face(self, axis: int, index: Tensor, sides: Sequence[int]) -> "Grid":
        """This grid on the breakpoints `index` of one axis; see `Rule.face`."""
        inset = self.space.problem.box.insets[axis]
        rule = Rule.face(self.space.knots[axis], index, index.new_tensor(sides), inset)
        samples = list(self.samples)
        samples[axis] = self.space.bases[axis].sample(rule)
        return Grid(self.space, samples)

    @cached_property
    def scope(self) -> Scope:
        return scope_on(self.space, dict(enumerate(sample.rule for sample in self.samples)))

    def times(self, formula: Expr, values: Tensor) -> Tensor:
        return values if formula == 1 else self.scope(formula) * values

    def combination(self, factors: Mapping[Orders, Expr], coefficients: Tensor) -> Tensor:
        """Σ factor ∂^orders u at the points."""
        terms = [self.times(factor, self.evaluate(coefficients, orders)) for orders, factor in factors.items()]
        return sum(terms[1:], terms[0])

    def evaluate(self, coefficients: Tensor, orders: Orders) -> Tensor:
        """A derivative of the splines [batch, n₁, n₂, ...] at the points."""
        values = coefficients
        for sample, order in zip(reversed(self.samples), reversed(orders)):
            values = values.movedim(-1, 1)
            rest = values.shape[2:]
            values = sample.evaluate(values.reshape(*values.shape[:2], -1), order).view(len(values), -1, *rest)
        return values

    def integrate(self, values: Tensor, orders: Orders) -> Tensor:
        """∫ values ∂^orders N for each basis function N: [batch, n₁, n₂, ...]."""
        return self._reduce(values, lambda axis, part: self.samples[axis].integrate(part, orders[axis]))

    def integrate_pairs(self, values: Tensor, test: Orders, trial: Orders) -> Tensor:
        """∫ values ∂^test Nᵢ ∂^trial Nⱼ as a stencil; see `linalg.StencilFactorization`."""
        return self._reduce(values, lambda a, part: self.samples[a].integrate_pairs(part, test[a], trial[a]))

    def integrate_elements(self, values: Tensor, skip: int | None = None) -> Tensor:
        """∫ values over each element, [batch, N₁, N₂, ...]; the axis `skip` is left as it is."""
        return self._reduce(values, lambda a, part: part if a == skip else self.samples[a].integrate_elements(part))

    def _reduce(self, values: Tensor, step: Callable[[int, Tensor], Tensor]) -> Tensor:
        values = values.expand(self.shape)
        for axis in range(len(self.samples)):
            reduced = step(axis, values.reshape(*values.shape[:2], -1))
            values = reduced.view(len(values), -1, *values.shape[2:]).movedim(1, -1)
        return values
