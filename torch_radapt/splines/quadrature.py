"""Points and weights on one axis, in panels of equal point count that each lie within an element."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..constants import constant
from .knots import KnotVector

# Panels in s, where the distance to a singular end is exp(-s). They leave out a share 1e-10 of x^(-0.9).
TAIL = (0.0, 1.5, 4.0, 9.0, 18.0, 35.0, 65.0, 120.0, 200.0)


@constant
def gauss(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return torch.tensor((points + 1) / 2, device=device), torch.tensor(weights / 2, device=device)


@constant
def _tail(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    points, weights = gauss(count, device)
    edges = points.new_tensor(TAIL)[:, None]
    distance = torch.exp(-(edges[:-1] + edges.diff(dim=0) * points))
    return distance, distance * edges.diff(dim=0) * weights


def powers(t: Tensor, degree: int) -> Tensor:
    """1, t, ..., t^degree along a new last dimension."""
    columns = [torch.ones_like(t), t]
    while len(columns) <= degree:
        columns.append(columns[-1] * t)
    return torch.stack(columns[: degree + 1], -1)


@constant
def lagrange(count: int, device: torch.device) -> Tensor:
    """`powers(2 t - 1) @ lagrange` are the Lagrange polynomials of `count` Gauss points, at t."""
    return torch.linalg.inv(powers(2 * gauss(count, device)[0] - 1, count - 1))


@dataclass(frozen=True)
class Rule:
    """The points `start + offset`. Keeping the two apart resolves distances below the spacing of floats."""

    start: Tensor  # [batch, panels, 1]
    offset: Tensor  # [batch, panels, points]
    weight: Tensor  # [batch, panels, points]
    local: Tensor  # position within the element, in [0, 1]: [points] or [batch, panels, points]
    element: Tensor | None  # [batch, panels]; None when panel i is element i

    @cached_property
    def x(self) -> Tensor:
        return self.start + self.offset

    @cached_property
    def lost(self) -> Tensor:
        """What rounding took from `x`."""
        return self.offset.detach() - (self.x.detach() - self.start.detach())

    def pick(self, values: Tensor) -> Tensor:
        """Per-element `values` [batch, N, ...] as [batch, panels, ...]."""
        if self.element is None:
            return values
        shape = (*self.element.shape, *values.shape[2:])
        return values.gather(1, self.element.view(shape[:2] + (1,) * (values.ndim - 2)).expand(shape))

    def collect(self, values: Tensor, elements: int) -> Tensor:
        """Per-panel `values` [batch, panels, ...] summed to [batch, elements, ...]."""
        if self.element is None:
            return values
        index = self.element.view(*self.element.shape, *(1,) * (values.ndim - 2)).expand_as(values)
        return values.new_zeros(len(values), elements, *values.shape[2:]).scatter_add(1, index, values)

    @classmethod
    def gauss(cls, knots: KnotVector, count: int) -> "Rule":
        """`count` Gauss points on every element."""
        points, weights = gauss(count, knots.breakpoints.device)
        widths = knots.widths[..., None]
        return cls(knots.breakpoints[:, :-1, None], widths * points, widths * weights, points, None)

    @classmethod
    def at(cls, knots: KnotVector, x: Tensor) -> "Rule":
        """The points `x` [batch, panels, points] with unit weights."""
        element = knots.locate(x.mean(-1))
        start = knots.breakpoints.gather(1, element)[..., None]
        return cls._on(knots, start, x - start, torch.ones_like(x), element)

    @classmethod
    def face(cls, knots: KnotVector, index: Tensor, sides: Tensor, inset: float) -> "Rule":
        """The breakpoints `index` [batch, count], seen from the element before (side 1) or after (-1).

        Data are read `inset` inside that element, so a coefficient that jumps takes that element's value.
        """
        start = knots.breakpoints.gather(1, index)[..., None]
        ones, before = torch.ones_like(start), (sides > 0).long()
        return cls(start, ones * -inset * sides[:, None], ones, ones * before[:, None], index - before)

    @classmethod
    def shares(cls, knots: KnotVector, local: Sequence[float]) -> "Rule":
        """The same positions within every element, with unit weights."""
        points = knots.breakpoints.new_tensor(local)
        offset = knots.widths[..., None] * points
        return cls(knots.breakpoints[:, :-1, None], offset, torch.ones_like(offset), points, None)

    @classmethod
    def composite(
        cls, knots: KnotVector, count: int, cuts: Tensor, singular: Sequence[tuple[float, int]] = ()
    ) -> "Rule":
        """`count` Gauss points on every piece into which `cuts` [batch, cuts] divide the elements.

        A piece that ends at one of the `singular` (position, direction into the piece) gets Gauss points in
        the logarithm of the distance instead, which integrate any power of the distance above -0.92.
        """
        if not cuts.shape[1] and not singular:
            return cls.gauss(knots, count)
        points, weights = gauss(count, cuts.device)
        edges, order = torch.cat([knots.breakpoints, cuts], 1).sort(stable=True)
        element = (order[:, :-1] <= knots.elements).cumsum(1) - 1
        start, widths = edges[:, :-1, None], edges.diff()[..., None]
        offset, weight = widths * points, widths * weights
        for position, direction in singular:
            distance, share = _tail(count, cuts.device)
            anchor = edges.new_full((len(edges), len(distance)), position)
            piece = torch.searchsorted(edges.detach(), anchor, right=direction > 0) - 1
            width = widths.gather(1, piece[..., None])
            weight = weight.scatter(1, piece[:, :1, None].expand(-1, 1, count), 0.0)
            element = torch.cat([element, element.gather(1, piece)], 1)
            start = torch.cat([start, anchor[..., None]], 1)
            offset = torch.cat([offset, direction * width * distance], 1)
            weight = torch.cat([weight, width * share], 1)
        return cls._on(knots, start, offset, weight, element)

    def coarsened(self, fine: KnotVector, coarse: KnotVector) -> "Rule":
        """This rule of the mesh `fine`, seen from a mesh of which that is a refinement."""
        parent = self.pick(coarse.locate(fine.breakpoints[:, :-1]))
        return self._on(coarse, self.start, self.offset, self.weight, parent)

    @classmethod
    def _on(cls, knots: KnotVector, start: Tensor, offset: Tensor, weight: Tensor, element: Tensor) -> "Rule":
        left, width = (part.gather(1, element)[..., None] for part in (knots.breakpoints, knots.widths))
        return cls(start, offset, weight, (start - left + offset) / width, element)
