"""The ways to factorize a system's tangent, from the fastest to the safest. The solver checks each by its residual."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ...errors import SolveError
from ...linalg import (
    Condensed,
    Diagonalized,
    Factorization,
    Marching,
    StencilFactorization,
    condensed,
    kronecker_stencil,
)
from ...problems.separable import Separable
from ..sampling.grid import Grid, back_end
from ..space.memory import require_memory
from ..space.space import Space

FEW_IN_A_CASE, FEW_IN_A_BATCH = 100, 500  # unknowns; below either, the band factorization is the cheaper one


def band_factorization(
    space: Space, stencil: Tensor, free: Tensor | None = None, symmetric: bool | None = None, pivoting: bool = True
) -> StencilFactorization | Marching | Condensed:
    """By default on the space's free coefficients, and symmetric if the form is. In time, element by element."""
    free = space.numbering.free if free is None else free
    is_symmetric = space.form.symmetric if symmetric is None else symmetric

    def factorized(entries: Tensor, mask: Tensor) -> StencilFactorization:
        options = space.degree, is_symmetric, space.components, space.numbering.joints, space.compiled, pivoting
        return StencilFactorization(entries, mask if space.components > 1 else mask[..., 0], *options)

    if space.form.box.transient and space.elements[-1] > 1:
        at_once = space.compiled and not pivoting and not space.numbering.joints.is_wide(space.shape)
        return Marching(stencil, free, space.degree, factorized, at_once, space.patches)
    if space.compiled and not pivoting and condensed.suits(space.numbering.joints, space.shape):
        return Condensed(stencil, free, space.degree, is_symmetric, space.numbering.joints)
    return factorized(stencil, free)


def step_ends(degree: int) -> slice:
    """Along the time axis of a stencil, the entries of each element's last B-spline with itself."""
    width = 2 * degree + 1
    return slice(degree * width + degree, None, (degree + 1) * width)


def join_steps(stencil: Tensor, stored: Tensor, handed: Tensor, degree: int) -> None:
    """Add the terms at the time elements' ends [..., elements] to a stencil [..., entries along time].

    What an element has stored, the next one's first B-spline is handed.
    """
    ends = step_ends(degree)
    stencil[..., ends] += stored
    stencil[..., ends.start + 2 * degree :: ends.step] -= handed[..., :-1]


def band_factorizations(space: Space, stencil: Callable[[], Tensor]) -> Iterator[Factorization]:
    """The stencil is assembled once it is known to fit the memory."""
    require_memory(space.problem, space.shape, space.degree, len(space.cases), banded=True, device=space.device)
    entries = stencil()
    if space.compiled and not space.cases.indefinite:
        yield band_factorization(space, entries, pivoting=False)
    yield band_factorization(space, entries)


def kronecker_factorizations(grid: Grid, separable: Separable, faces: Sequence[Grid]) -> Iterator[Factorization]:
    """Of an operator that is a short sum of Kronecker products: fast diagonalization where it applies, then bands.

    In time, `faces` are those that `join_steps` needs.
    """
    space, form = grid.space, grid.form
    bands = [_bands(grid, separable, axis) for axis in grid.axes]
    for index, (test, _, term) in enumerate(separable.weak if faces else ()):
        if test[-1]:
            stored, handed = (-face.along(grid.axes[-1], term[-1]).detach() for face in faces)
            join_steps(bands[-1][:, index].flatten(1), stored, handed, space.degree)
    fixed = {(condition.side.axis, condition.side.direction) for condition in form.dirichlet}
    free = [
        slice(1 if (axis, -1) in fixed else 0, size - 1 if (axis, 1) in fixed else size)
        for axis, size in enumerate(space.shape)
    ]
    many = math.prod(space.shape) >= max(FEW_IN_A_CASE, FEW_IN_A_BATCH / space.batch)
    if separable.stiff and many and all(kept.stop - kept.start > 1 for kept in free):
        with contextlib.suppress(torch.linalg.LinAlgError, SolveError):
            yield Diagonalized(bands, separable.stiff, free, form.symmetric, space.compiled, space.cases.indefinite)
    yield from band_factorizations(space, lambda: kronecker_stencil(bands))


@torch.no_grad()
def _bands(grid: Grid, separable: Separable, axis: int) -> Tensor:
    """Each term's matrix along an axis, [batch, terms, n, 2 degree + 1]. Equal ones are assembled once."""
    kinds = [(term[axis], test[axis], trial[axis]) for test, trial, term in separable.weak]
    distinct = list(dict.fromkeys(kinds))
    terms = [(None if factor == 1 else grid.along(axis, factor), test, trial) for factor, test, trial in distinct]
    bands = back_end(grid.space).bands(grid, axis, terms)
    if len(distinct) == len(kinds):
        return bands.contiguous()
    return torch.stack([bands[:, distinct.index(kind)] for kind in kinds], 1)
