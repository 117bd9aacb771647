"""K U for a sum of Kronecker products of band matrices. The names follow `line`."""

import numpy as np
from numpy import ndarray

from .bridge import kernel


@kernel
def _band_product(band: ndarray, differenced: bool, values: ndarray, result: ndarray) -> None:
    """result += band @ values. Rows that sum to zero act on differences, which keeps digits on thin elements."""
    reach, centre = band.shape[1] // 2, 1.0 if differenced else 0.0
    for i in range(len(band)):
        for j in range(max(i - reach, 0), min(i + reach + 1, len(band))):
            entry = band[i, reach + j - i]
            for c in range(values.shape[1]):
                result[i, c] += entry * (values[j, c] - centre * values[i, c])


@kernel
def _band_adjoint(
    band: ndarray, differenced: bool, values: ndarray, seed: ndarray, d_band: ndarray, d_values: ndarray
) -> None:
    reach, centre = band.shape[1] // 2, 1.0 if differenced else 0.0
    for i in range(len(band)):
        for j in range(max(i - reach, 0), min(i + reach + 1, len(band))):
            entry, total = band[i, reach + j - i], 0.0
            for c in range(values.shape[1]):
                total += seed[i, c] * (values[j, c] - centre * values[i, c])
                d_values[j, c] += entry * seed[i, c]
            d_band[i, reach + j - i] += total


@kernel
def transposed(values: ndarray) -> ndarray:
    result = np.zeros((values.shape[1], values.shape[0]))
    for i in range(len(result)):
        for j in range(len(values)):
            result[i, j] = values[j, i]
    return result


@kernel
def apply(x: ndarray, y: ndarray, u: ndarray, trials: ndarray) -> ndarray:
    """Σₜ xₜ u yₜᵀ for bands x and y; `trials` [term, axis] are the orders on the trial functions."""
    result = np.zeros(u.shape)
    for b in range(len(u)):
        turned = transposed(u[b])
        for t in range(len(trials)):
            half = np.zeros(turned.shape)
            _band_product(y[b, t], trials[t, 1] > 0, turned, half)
            _band_product(x[b, t], trials[t, 0] > 0, transposed(half), result[b])
    return result


@kernel
def apply_adjoint(
    x: ndarray, y: ndarray, u: ndarray, trials: ndarray, seed: ndarray, d_x: ndarray, d_y: ndarray, d_u: ndarray
) -> None:
    for b in range(len(u)):
        turned = transposed(u[b])
        d_turned = np.zeros(turned.shape)
        for t in range(len(trials)):
            half, d_half = np.zeros(turned.shape), np.zeros(u[b].shape)
            _band_product(y[b, t], trials[t, 1] > 0, turned, half)
            _band_adjoint(x[b, t], trials[t, 0] > 0, transposed(half), seed[b], d_x[b, t], d_half)
            _band_adjoint(y[b, t], trials[t, 1] > 0, turned, transposed(d_half), d_y[b, t], d_turned)
        for i, j in np.ndindex(turned.shape):
            d_u[b, j, i] += d_turned[i, j]
