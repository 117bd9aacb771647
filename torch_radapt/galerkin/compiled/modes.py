"""The band systems of fast diagonalization, eliminated side by side. The innermost loops run over the modes."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .bridge import array, kernel


class ModeFactorization:
    """Stands in for `linalg.diagonalized.BandModes`. It does not pivot, so the form must be coercive."""

    def __init__(self, weights: Tensor, bands: Tensor, free: slice, symmetric: bool) -> None:
        self._start, self._factors = free.start, _factorize(array(weights), array(bands[:, :, free]))

    def solve(self, right: Tensor, transpose: bool = False) -> Tensor:
        return torch.from_numpy(_substitute(self._factors, array(right), self._start, transpose))


@kernel
def _factorize(weights: ndarray, bands: ndarray) -> ndarray:
    """K = (D + L) D⁻¹ (D + U), stored as K's bands are but with D inverted: [batch, row, diagonal, mode]."""
    batch, terms, size, width = bands.shape
    result, reach, modes = np.zeros((batch, size, width, weights.shape[2])), width // 2, weights.shape[2]
    for b in range(batch):
        for t, i, d in np.ndindex(terms, size, width):
            entry = bands[b, t, i, d]
            for c in range(modes):
                result[b, i, d, c] += entry * weights[b, t, c]
        for i in range(size):
            for c in range(modes):
                result[b, i, reach, c] = 1 / result[b, i, reach, c]
            for down in range(1, min(reach + 1, size - i)):
                for right in range(1, reach + 1):
                    target, lower, upper = reach + right - down, reach - down, reach + right
                    for c in range(modes):
                        factor = result[b, i + down, lower, c] * result[b, i, reach, c]
                        result[b, i + down, target, c] -= factor * result[b, i, upper, c]
    return result


@kernel
def _substitute(factors: ndarray, right: ndarray, start: int, transpose: bool) -> ndarray:
    batch, size, width, modes = factors.shape
    result, reach, total = np.zeros(right.shape), width // 2, np.zeros(modes)
    for b, upward, count in np.ndindex(batch, 2, size):
        i = size - 1 - count if upward else count
        total.fill(0.0)
        for step in range(1, min(reach, count) + 1):
            j = i + step if upward else i - step
            row, diagonal = (j, reach + i - j) if transpose else (i, reach + j - i)
            for c in range(modes):
                total[c] += factors[b, row, diagonal, c] * result[b, start + j, c]
        for c in range(modes):
            result[b, start + i, c] += factors[b, i, reach, c] * ((1 - upward) * right[b, start + i, c] - total[c])
    return result
