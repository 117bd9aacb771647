"""A basis at the points of a rule, and the sums over one axis that every integral is made of."""

from functools import cached_property

import torch
from torch import Tensor

from ..constants import constant
from .knots import KnotVector
from .quadrature import Rule, powers


@constant
def _differentiation(degree: int, order: int, device: torch.device) -> Tensor:
    once = torch.diag(torch.arange(1, degree + 1, dtype=torch.float64, device=device), 1)
    return torch.linalg.matrix_power(once, order)


def add_rows(values: Tensor, rows: Tensor, size: int) -> Tensor:
    """Sum `values` [batch, ..., rest] into [batch, size, rest]; `rows` counts through the whole batch."""
    batch, rest = len(values), values.shape[-1]
    total = values.new_zeros(batch * size, rest).index_add(0, rows.flatten(), values.reshape(-1, rest))
    return total.view(batch, size, rest)


class Sample:
    """The degree + 1 B-splines that live on each panel of a rule. Cost is linear in the point count."""

    def __init__(self, knots: KnotVector, polynomials: Tensor, rule: Rule) -> None:
        self.knots, self.rule = knots, rule
        self._polynomials = rule.pick(polynomials)
        self._powers = powers(rule.local, knots.degree)
        self._values: dict[int, Tensor] = {}
        self.batch, self.panels, self.points = rule.weight.shape

    @cached_property
    def functions(self) -> Tensor:
        """Which B-splines those are, [batch, panels, degree + 1]."""
        first = self.rule.pick(self.knots.first)
        return first[..., None] + torch.arange(self.knots.degree + 1, device=first.device)

    @cached_property
    def rows(self) -> Tensor:
        """`functions`, counted through the whole batch."""
        cases = torch.arange(self.batch, device=self.functions.device)
        return self.functions + self.knots.size * cases[:, None, None]

    def values(self, order: int) -> Tensor:
        """Derivatives of this order, [batch, panels, points, degree + 1]."""
        if order not in self._values:
            if order == 0:
                self._values[0] = self._powers @ self._polynomials
            else:
                derivative = self._powers @ _differentiation(self.knots.degree, order, self._powers.device)
                scale = self.rule.pick(self.knots.widths).pow(-order)[..., None, None]
                self._values[order] = derivative @ self._polynomials * scale
        return self._values[order]

    def spread(self, local: Tensor) -> Tensor:
        """[..., batch, panels, points, degree + 1] with zeros for the other B-splines: [..., points, size]."""
        zeros = local.new_zeros(*local.shape[:-1], self.knots.size)
        return zeros.scatter(-1, self.functions[:, :, None].expand_as(local), local).flatten(-3, -2)

    def dense(self, order: int) -> Tensor:
        """Derivatives of all B-splines, [batch, all points, size]."""
        return self.spread(self.values(order))

    def evaluate(self, coefficients: Tensor, order: int) -> Tensor:
        """Splines [batch, size, rest] at the points: [batch, all points, rest]."""
        rest = coefficients.shape[-1]
        local = coefficients.reshape(-1, rest).index_select(0, self.rows.flatten())
        return (self.values(order) @ local.view(*self.rows.shape, rest)).flatten(1, 2)

    def integrate(self, values: Tensor, order: int) -> Tensor:
        """Integrals of `values` [batch, all points, rest] against each B-spline: [batch, size, rest]."""
        tests = (self.values(order) * self.rule.weight[..., None]).mT
        return add_rows(tests @ self._by_panel(values), self.rows, self.knots.size)

    def integrate_pairs(self, values: Tensor, test: int, trial: int) -> Tensor:
        """Integrals against each pair of B-splines, as bands: [batch, size * (2 degree + 1), rest]."""
        degree = self.knots.degree
        pairs = (self.values(test) * self.rule.weight[..., None])[..., None] * self.values(trial)[..., None, :]
        local = torch.arange(degree + 1, device=values.device)
        slots = self.rows[..., None] * (2 * degree + 1) + (degree + local - local[:, None])
        return add_rows(pairs.flatten(3).mT @ self._by_panel(values), slots, self.knots.size * (2 * degree + 1))

    def integrate_elements(self, values: Tensor) -> Tensor:
        """Integrals of `values` [batch, all points, rest] over each element: [batch, N, rest]."""
        panels = (self.rule.weight[:, :, None] @ self._by_panel(values))[:, :, 0]
        return self.rule.collect(panels, self.knots.elements)

    def _by_panel(self, values: Tensor) -> Tensor:
        return values.reshape(self.batch, self.panels, self.points, -1)
