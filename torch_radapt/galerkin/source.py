"""A separable source, integrated finely along each axis and then carried by degree + 1 points an element."""

from collections.abc import Sequence

import torch
from sympy import Expr
from torch import Tensor

from ..linalg.stencil import outer_sum
from ..problems.separation import Term
from ..splines import Rule
from ..splines.quadrature import lagrange, powers
from .grid import Grid, scope_on
from .space import Space


def factors_on(space: Space, axis: int, rule: Rule, factors: Sequence[Expr]) -> Tensor:
    """Functions of one axis at a rule's points: [count, batch, panels, points]."""
    scope, shape = scope_on(space, {axis: rule}), rule.weight.shape
    size = [space.batch, *(shape[1] * shape[2] if a == axis else 1 for a in range(space.dimension))]
    return torch.stack([scope(factor).expand(size) for factor in factors]).view(-1, *shape)


class SeparableSource:
    """f = Σ ⊗ factors on a grid. Given `fine` rules, f is replaced by its projection Πf on each element.

    Where the operator keeps polynomials of the space's degree, that changes nothing: (f, v) = (Πf, v), and
    ‖f - Lu‖² = ‖Πf - Lu‖² + ‖f - Πf‖², whose last term is a sum of products of integrals along single axes.
    """

    def __init__(self, grid: Grid, terms: Sequence[Term], fine: Sequence[Rule] | None) -> None:
        self.grid = grid
        self._factors: list[Tensor] = []  # [batch, panels, points, terms]
        self._remainders: list[tuple[Rule, Tensor]] = []
        for axis, (sample, factors) in enumerate(zip(grid.samples, zip(*terms))):
            rule = sample.rule if fine is None else fine[axis]
            values = factors_on(grid.space, axis, rule, factors).movedim(0, -1)
            if fine is not None:
                shapes = powers(2 * rule.local - 1, sample.points - 1) @ lagrange(sample.points, values.device)
                moments = rule.collect(shapes.mT @ (values * rule.weight[..., None]), sample.panels)
                projected = moments / sample.rule.weight[..., None]
                self._remainders.append((rule, values - shapes @ rule.pick(projected)))
                values = projected
            self._factors.append(values)

    def values(self) -> Tensor:
        return outer_sum([factors.flatten(1, 2).mT for factors in self._factors])

    def load(self) -> Tensor:
        """(f, N) for each basis function."""
        return outer_sum([s.integrate(f.flatten(1, 2), 0).mT for s, f in zip(self.grid.samples, self._factors)])

    def oscillation(self) -> Tensor | float:
        """‖f - Πf‖² on each element: the product of (kept + lost) less that of kept, with no subtraction."""
        if not self._remainders:
            return 0.0
        kept = [_gram(s.rule, f, s.panels) for s, f in zip(self.grid.samples, self._factors)]
        lost = [_gram(rule, f, s.panels) for s, (rule, f) in zip(self.grid.samples, self._remainders)]
        axes = range(len(kept))
        parts = [[kept[a] if a < b else lost[a] if a == b else kept[a] + lost[a] for b in axes] for a in axes]
        return outer_sum([torch.cat(part, 1) for part in parts]).clamp_min(0)


def _gram(rule: Rule, values: Tensor, elements: int) -> Tensor:
    """∫ fⱼ fₖ on each element: [batch, terms², N]."""
    return rule.collect((values * rule.weight[..., None]).mT @ values, elements).flatten(2).mT
