"""The flux jumps and the Neumann residuals of the estimator. The names follow `line`."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from .bridge import kernel


class Inputs(NamedTuple):
    """What has a gradient, or those gradients. The faces lie across x."""

    u: ndarray  # the coefficients, [batch, n₁, n₂]
    y: ndarray  # the basis along y
    data: ndarray  # the Neumann data's projections along y
    lost: ndarray  # and what those leave out
    widths: ndarray  # of the elements along x, [batch, N₁]
    lengths: ndarray  # of those along y, [batch, N₂]; 0 in 1D


class Faces(NamedTuple):
    lines: ndarray  # the indices of their breakpoints along x, [batch, lines]
    columns: ndarray  # each line's Neumann data, or -1 for a jump
    first_x: ndarray  # each element's first B-spline, [batch, N₁]
    first_y: ndarray
    diffusion: ndarray  # [batch, N₁, N₂]; 0 in holes
    weights: ndarray  # σ_E
    degree: int


def terms(*arguments: Any) -> ndarray:
    """The face terms of η_E², from the six `Inputs` and the `Faces`."""
    inputs, faces = Inputs(*arguments[:6]), arguments[6]
    result = np.zeros(faces.diffusion.shape)
    _faces(inputs, faces, result, inputs, False)
    return result


def terms_adjoint(*arguments: Any) -> None:
    faces, seed = arguments[6:8]
    _faces(Inputs(*arguments[:6]), faces, seed, Inputs(*arguments[8:]), True)


@kernel
def _faces(inputs: Inputs, faces: Faces, terms: ndarray, gradients: Inputs, adjoint: bool) -> None:
    """Adds to `terms`; or, as the adjoint, takes them for the seed and adds to `gradients`."""
    u, y, data, lost, widths, lengths = inputs
    d_u, d_y, d_data, d_lost, d_widths, d_lengths = gradients
    lines, columns, first_x, first_y, diffusion, weights, degree = faces
    last, modes = widths.shape[1] - 1, y.shape[1]
    misfit = np.zeros(modes)
    for b, line, f in np.ndindex(len(u), len(columns), lengths.shape[1]):
        index, column = lines[b, line], columns[line]
        left, right = max(index - 1, 0), min(index, last)
        # On a C0 line the slope on either side comes from two coefficients.
        before = degree * diffusion[b, left, f] / widths[b, left] if index > 0 else 0.0
        after = degree * diffusion[b, right, f] / widths[b, right] if index <= last else 0.0
        if column < 0 and before * after == 0:
            continue
        row = first_x[b, index] if index <= last else u.shape[1] - 1
        low, high = max(row - 1, 0), min(row + 1, u.shape[1] - 1)
        left, right = left if before else right, right if after else left
        norm = lost[column, column, b, f] if column >= 0 else 0.0
        for m in range(modes):
            misfit[m] = -data[column, m, b, f] if column >= 0 else 0.0
            for j in range(modes):
                c = first_y[b, f] + j
                flux = before * (u[b, row, c] - u[b, low, c]) - after * (u[b, high, c] - u[b, row, c])
                misfit[m] += y[0, m, j, b, f] * flux
            norm += misfit[m] ** 2
        thinner = left if widths[b, left] <= widths[b, right] else right
        size = lengths[b, f] if lengths[b, f] else widths[b, thinner]
        scale = 0.5 / max(weights[b, left, f], weights[b, right, f])
        if not adjoint:
            terms[b, left, f] += scale * size * norm
            terms[b, right, f] += scale * size * norm
            continue
        seed = scale * (terms[b, left, f] + terms[b, right, f])
        if lengths[b, f]:
            d_lengths[b, f] += seed * norm
        else:  # a tie shares the gradient, as torch.minimum does
            d_widths[b, thinner] += seed * norm / 2
            d_widths[b, right if widths[b, left] == widths[b, right] else thinner] += seed * norm / 2
        if column >= 0:
            d_lost[column, column, b, f] += seed * size
        for m in range(modes):
            d_misfit = 2 * seed * size * misfit[m]
            if column >= 0:
                d_data[column, m, b, f] -= d_misfit
            for j in range(modes):
                c, d_flux = first_y[b, f] + j, d_misfit * y[0, m, j, b, f]
                inner, outer = before * (u[b, row, c] - u[b, low, c]), after * (u[b, high, c] - u[b, row, c])
                d_y[0, m, j, b, f] += d_misfit * (inner - outer)
                d_widths[b, left] -= d_flux * inner / widths[b, left]
                d_widths[b, right] += d_flux * outer / widths[b, right]
                d_u[b, low, c] -= d_flux * before
                d_u[b, row, c] += d_flux * (before + after)
                d_u[b, high, c] -= d_flux * after
