"""Knot vectors, batched."""

from functools import cached_property

import torch
from torch import Tensor

from ..constants import constant


@constant
def steps(count: int, device: torch.device) -> Tensor:
    """0 to count - 1, shaped [count, 1, 1]."""
    return torch.arange(count, device=device)[:, None, None]


class KnotVector:
    """Distinct `breakpoints` [batch, N + 1] with a `multiplicity` each; the paper's K and Ξ.

    The ends are repeated degree + 1 times, the breakpoints at the indices `interfaces` [batch, count]
    degree times (C0), and the others degree - continuity times, unless `multiplicity` states it for all.
    If `periodic`, the knots go on past each end as they begin at the other, and the last `overlap` B-splines
    are the first ones again.
    """

    def __init__(
        self,
        breakpoints: Tensor,
        degree: int,
        continuity: int | None = None,
        interfaces: Tensor | None = None,
        periodic: bool = False,
        multiplicity: Tensor | None = None,
    ) -> None:
        self.breakpoints, self.degree, self.periodic = breakpoints, degree, periodic
        self.continuity = degree - 1 if continuity is None else continuity
        self.elements, self.overlap = breakpoints.shape[1] - 1, self.continuity + 1 if periodic else 0
        repeats = degree - self.continuity
        self.multiplicity = breakpoints.new_full(breakpoints.shape, repeats, dtype=torch.long)
        self.multiplicity[:, :: self.elements] = degree + 1
        self.size = degree + 1 + (self.elements - 1) * repeats
        if interfaces is not None and interfaces.shape[1]:
            self.multiplicity.scatter_(1, interfaces, degree)
            self.size += interfaces.shape[1] * self.continuity
        if multiplicity is not None:
            self.multiplicity, self.size = multiplicity, int(multiplicity[0].sum()) - degree - 1
        self._ends = self.multiplicity.cumsum(1)
        self.widths = breakpoints.diff()  # h, [batch, N]
        self.spans = breakpoints[:, None, :-1], self.widths[:, None]  # left ends and sizes, [batch, 1, N]

    @cached_property
    def first(self) -> Tensor:
        """Index of the first basis function that is not zero on each element, [batch, N]."""
        return self._ends[:, :-1] - (self.degree + 1)

    @cached_property
    def origins(self) -> Tensor:
        """The breakpoint that each knot repeats."""
        slots = torch.arange(self.size + self.degree + 1, device=self._ends.device)
        return torch.searchsorted(self._ends, slots.repeat(len(self._ends), 1), right=True)

    @property
    def knots(self) -> Tensor:
        """The breakpoints with their repeats, [batch, size + degree + 1]."""
        knots = self.breakpoints.gather(1, self.origins)
        if not self.periodic:
            return knots
        slots = torch.arange(knots.shape[1], device=knots.device) - self.overlap
        distinct, period = self.size - self.overlap, self.breakpoints[:, -1:] - self.breakpoints[:, :1]
        return knots[:, slots % distinct + self.overlap] + period * slots.div(distinct, rounding_mode="floor")

    def windows(self) -> Tensor:
        """The `degree` knots on either side of each element's interior, [2 degree, batch * N]."""
        count = 2 * self.degree
        return (
            self.knots[:, 1:].expand(count, -1, -1).gather(2, self.first + steps(count, self.first.device)).flatten(1)
        )

    @property
    def greville(self) -> Tensor:
        """Greville abscissae, [batch, size]; exact where `degree` knots coincide."""
        windows = self.knots[:, 1:-1].unfold(1, self.degree, 1)
        return windows[..., 0] + (windows - windows[..., :1]).mean(-1)

    def wrapped(self, x: Tensor) -> Tensor:
        """Positions [batch, points] beyond the ends, moved inside by whole periods."""
        low, high = self.breakpoints.detach()[:, :1], self.breakpoints.detach()[:, -1:]
        turns = ((x.detach() - low) / (high - low)).floor()
        return torch.where((x < low) | (x > high), x - turns * (high - low), x)

    def locate(self, x: Tensor) -> Tensor:
        """The element that holds each of `x` [batch, points]; the right end belongs to the last."""
        inner = self.breakpoints.detach()[:, 1:-1].contiguous()
        return torch.searchsorted(inner, x.detach().contiguous(), right=True)
