"""The flux jumps and the Neumann residuals of the estimator. The names follow `line`."""

from typing import Any

import numpy as np
from numpy import ndarray

from .bridge import kernel


def terms(*arguments: Any) -> ndarray:
    result = np.zeros(arguments[10].shape)
    _faces(*arguments, result, *arguments[:6], False)
    return result


def terms_adjoint(*arguments: Any) -> None:
    _faces(*arguments, True)


@kernel
def _faces(
    u: ndarray, y: ndarray, data: ndarray, lost: ndarray, widths: ndarray, lengths: ndarray, lines: ndarray,
    columns: ndarray, first_x: ndarray, first_y: ndarray, diffusion: ndarray, weights: ndarray, degree: int,
    terms: ndarray, d_u: ndarray, d_y: ndarray, d_data: ndarray, d_lost: ndarray, d_widths: ndarray,
    d_lengths: ndarray, adjoint: bool,
) -> None:  # fmt: skip
    """The face terms of η_E² on the breakpoints `lines` of x: Neumann where `columns` names the data, else jumps.

    `diffusion` is 0 in holes. `widths` are the elements' along x, and `lengths` those along y, or 0 in 1D.
    Adds to `terms`; or, as the adjoint, takes them for the seed.
    """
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
