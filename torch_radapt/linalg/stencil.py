"""Matrices that couple neighbours on a tensor-product grid, factorized as bands on the grid's free points."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .adjoint import Factorization
from .blocks import BlockFactorization
from .lapack import BandFactorization
from .pattern import Pattern, stencil_pattern


def factorize(pattern: Pattern, values: Tensor, symmetric: bool) -> Factorization:
    """The factorization that suits the device."""
    if values.device.type == "cpu":
        return BandFactorization(pattern, values, symmetric)
    return BlockFactorization(pattern, values)


def to_bands(matrices: Tensor, reach: int) -> Tensor:
    """Matrices [..., n, n] as [..., n, 2 reach + 1], each row centred on its diagonal."""
    return pad(matrices, (reach, reach)).unfold(-1, 2 * reach + 1, 1).diagonal(0, -3, -2).mT


def from_bands(bands: Tensor) -> Tensor:
    """The inverse: reading rows one entry shorter than they were written shifts each by one more."""
    size, width = bands.shape[-2:]
    sheared = pad(bands, (0, size)).flatten(-2)[..., :-size].unflatten(-1, (size, -1))
    return sheared[..., width // 2 : width // 2 + size]


def outer_sum(factors: Sequence[Tensor]) -> Tensor:
    """Σₜ ⊗ factors[axis][:, t] for factors [batch, terms, nₐ]: [batch, n₁, n₂, ...]."""
    left = factors[0]
    if len(factors) == 1:
        return left.sum(1)
    for factor in factors[1:-1]:
        left = (left[..., None] * factor[:, :, None]).flatten(2)
    product = left.mT.bmm(factors[-1])
    return product if len(factors) == 2 else product.view(len(left), *(factor.shape[-1] for factor in factors))


def kronecker_stencil(bands: Sequence[Tensor]) -> Tensor:
    """The stencil of Σₜ ⊗ bands[axis][:, t], each [batch, terms, n, 2 reach + 1]."""
    return outer_sum([part.flatten(2) for part in bands])


class StencilFactorization:
    """Solves for the points where `free` [batch or 1, n₁, n₂, ...] holds; the others get zero.

    `stencil` is [batch, n₁ (2 reach + 1), n₂ (2 reach + 1), ...].
    """

    def __init__(self, stencil: Tensor, free: Tensor, reach: int, symmetric: bool) -> None:
        anywhere = free.any(0)
        key = anywhere.cpu().numpy().tobytes()
        pattern, self._kept = stencil_pattern(tuple(anywhere.shape), reach, key, stencil.device)
        values = stencil.flatten(1)
        self._free = None
        if len(free) > 1 and not bool((free == anywhere).all()):
            # Cases that differ in their free points share one pattern, with identity rows for the rest.
            self._free = free.flatten(1)[:, self._kept]
            coupled = self._free[:, pattern.rows] & self._free[:, pattern.columns]
            entries = torch.where(coupled, values[:, pattern.source], pattern.rows == pattern.columns)
            values = values.index_copy(1, pattern.source, entries)
        self._factors = factorize(pattern, values, symmetric) if pattern.size else None

    def solve(self, right: Tensor, transpose: bool = False) -> Tensor:
        """`right` is [batch, n₁, n₂, ...]."""
        flat = right.flatten(1)
        result = torch.zeros_like(flat)
        if self._factors is not None:
            kept = flat.index_select(1, self._kept)
            kept = kept if self._free is None else kept * self._free
            result.index_copy_(1, self._kept, self._factors.solve(kept, transpose))
        return result.view(right.shape)
