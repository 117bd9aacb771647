"""Where the entries of a batch of band matrices stand."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..constants import constant

LARGE = 300_000  # entries; such patterns take tens of megabytes each


@dataclass(frozen=True, eq=False)
class Pattern:
    """K[rows, columns] = values[:, source], for `values` [batch, any]."""

    rows: Tensor
    columns: Tensor
    source: Tensor
    size: int
    bandwidth: int
    layouts: dict = field(default_factory=dict)  # what a factorization derives from the pattern alone


def stencil_pattern(shape: tuple[int, ...], reach: int, free: bytes, device: torch.device) -> tuple[Pattern, Tensor]:
    """The pattern of stencils [n₁, 2 reach + 1, n₂, 2 reach + 1, ...] among the free grid points.

    Returns it with the flat grid index of each unknown. The longest axis varies slowest, for a narrow band.
    """
    return (_few_kept if len(free) * (2 * reach + 1) ** len(shape) > LARGE else _many_kept)(shape, reach, free, device)


def _pattern(shape: tuple[int, ...], reach: int, free: bytes, device: torch.device) -> tuple[Pattern, Tensor]:
    mask = torch.frombuffer(bytearray(free), dtype=torch.bool).view(shape).to(device)
    order = sorted(range(len(shape)), key=lambda axis: -shape[axis])
    kept = torch.arange(mask.numel(), device=device).view(shape).permute(order)[mask.permute(order)]
    number = torch.full((mask.numel(),), -1, device=device)
    number[kept] = torch.arange(len(kept), device=device)
    number = number.view(shape)
    neighbours = torch.nn.functional.pad(number, (reach, reach) * len(shape), value=-1)
    for axis in range(len(shape)):
        neighbours = neighbours.unfold(2 * axis, 2 * reach + 1, 1).movedim(-1, 2 * axis + 1)
    rows = number.view([n for size in shape for n in (size, 1)]).expand_as(neighbours).flatten()
    columns = neighbours.flatten()
    source = ((rows >= 0) & (columns >= 0)).nonzero()[:, 0]
    rows, columns = rows[source], columns[source]
    bandwidth = int((rows - columns).max()) if len(kept) else 0
    return Pattern(rows, columns, source, len(kept), bandwidth), kept


_few_kept, _many_kept = constant(_pattern, size=2), constant(_pattern)
