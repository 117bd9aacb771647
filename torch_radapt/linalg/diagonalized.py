"""Fast diagonalization: a sum of Kronecker products, decoupled into band systems along one axis."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .stencil import StencilFactorization, bands


def along(matrix: Tensor, values: Tensor, dim: int) -> Tensor:
    """Apply `matrix` [batch, m, n] to the dimension `dim` < 0 of `values` [batch, n₁, n₂, ...]."""
    if values.ndim == 3:
        return values.bmm(matrix.mT) if dim == -1 else matrix.bmm(values)
    moved = values.movedim(dim, 1)
    return matrix.bmm(moved.flatten(2)).view(len(moved), -1, *moved.shape[2:]).movedim(1, dim)


def kronecker_apply(matrices: Sequence[Tensor], values: Tensor) -> Tensor:
    """(Σₜ ⊗ matrices[axis][t]) values, for matrices [terms, batch, nₐ, nₐ] and values [batch, n₁, n₂, ...]."""
    terms = values.expand(len(matrices[0]), *values.shape).flatten(0, 1)
    for axis, matrix in enumerate(matrices):
        terms = along(matrix.flatten(0, 1), terms, axis - len(matrices))
    return terms.unflatten(0, (-1, len(values))).sum(0)


class Diagonalized:
    """Solves with Σₜ ⊗ matrices[axis][t] on the index ranges `free`; other points get zero.

    On every axis but one, each term's matrix is one of two symmetric ones: the stiffness where
    `stiff[axis][t]`, else the mass. Their common eigenvectors decouple that axis. Eigenvalues lose accuracy
    on strongly graded meshes, so the caller must check the result.
    """

    def __init__(
        self,
        matrices: Sequence[Tensor],
        stiff: Mapping[int, Sequence[bool]],
        free: Sequence[slice],
        reach: int,
        symmetric: bool,
    ) -> None:
        matrices = [matrix[..., kept, kept] for matrix, kept in zip(matrices, free)]
        self._free = (slice(None), *free)
        (home,) = set(range(len(matrices))) - set(stiff)
        self._home = home - len(matrices)
        self._vectors = {}
        weights = matrices[0].new_ones(*matrices[0].shape[:2], 1)
        for axis, flags in stiff.items():
            mass, stiffness = (matrices[axis][list(flags).index(kind)] for kind in (False, True))
            vectors, masses, stiffnesses = _eigenvectors(mass, stiffness)
            self._vectors[axis - len(matrices)] = vectors
            values = torch.stack([stiffnesses if flag else masses for flag in flags])
            weights = (weights[..., None] * values[:, :, None]).flatten(2)
        stencil = weights.permute(1, 2, 0) @ bands(matrices[home], reach).transpose(0, 1)
        everywhere = stencil.new_ones(1, matrices[home].shape[-1], dtype=torch.bool)
        self._modes = StencilFactorization(stencil.flatten(0, 1), everywhere, reach, symmetric)

    def solve(self, right: Tensor, transpose: bool = False) -> Tensor:
        """`right` is [batch, n₁, n₂, ...]."""
        values = right[self._free]
        for dim, vectors in self._vectors.items():
            values = along(vectors.mT, values, dim)
        lines = values.movedim(self._home, -1)
        values = self._modes.solve(lines.flatten(0, -2), transpose).view(lines.shape).movedim(-1, self._home)
        for dim, vectors in self._vectors.items():
            values = along(vectors, values, dim)
        result = torch.zeros_like(right)
        result[self._free] = values
        return result


def _eigenvectors(mass: Tensor, stiffness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """V with VᵀMV and VᵀKV diagonal, and those diagonals. Raises LinAlgError unless K + cM is definite.

    The pencil is (M, K + cM), not (K, M): rounding then harms the modes that carry the least.
    """
    # A ramp's Rayleigh quotient puts c at the scale of the low modes.
    ramp = mass.sum(-1).cumsum(-1)[..., None]
    shift = (ramp.mT @ stiffness @ ramp) / (ramp.mT @ mass @ ramp)
    shift = shift.minimum((stiffness.diagonal(0, 1, 2) / mass.diagonal(0, 1, 2)).amin(-1)[:, None, None])
    factor = torch.linalg.cholesky(torch.addcmul(stiffness, shift, mass))
    identity = torch.eye(mass.shape[-1], dtype=mass.dtype, device=mass.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    masses, rotation = torch.linalg.eigh(inverse @ mass @ inverse.mT)
    return inverse.mT @ rotation, masses, 1 - shift[:, 0] * masses
