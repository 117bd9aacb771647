"""Kernels for one axis. `first` is the first basis function on each element, and `d_x` the gradient in x.

Arrays end in [batch, element], so that the innermost loops are long: those over a few modes cost far more.
"""

import functools

import numpy as np
from numpy import ndarray
from numpy.polynomial import Legendre, Polynomial

from .bridge import kernel


@functools.cache
def legendre_tables(modes: int) -> tuple[ndarray, ndarray]:
    """[order, mode, power]: the modes on [0, 1] of each derivative of each power of t.

    Then [3, modes, modes]: the modes of L' and of t L' for each mode L, and in two rows L(0) and L(1).
    """
    points, weights = np.polynomial.legendre.leggauss(modes + 1)
    t, basis = (points + 1) / 2, [Legendre.basis(m, [0, 1]) * np.sqrt(2 * m + 1) for m in range(modes)]
    project = np.array([mode(t) * weights / 2 for mode in basis])
    powers = [[Polynomial.basis(power).deriv(order)(t) for power in range(modes)] for order in range(3)]
    slopes = np.array([mode.deriv()(t) for mode in basis])
    ends = np.array([[mode(end % 2) for mode in basis] for end in range(modes)])
    # A derivative has no mode above its degree: keep those zeros exact.
    table = np.array([np.triu(project @ np.transpose(values), order) for order, values in enumerate(powers)])
    return table, np.array([slopes @ project.T, slopes * t @ project.T, ends])


@kernel
def _add(result: ndarray, factor: float, one: ndarray, other: ndarray) -> None:
    """result += factor * one * other, for [batch, element] arrays."""
    flat, left, right = result.reshape(-1), one.reshape(-1), other.reshape(-1)
    for n in range(len(flat)):
        flat[n] += factor * left[n] * right[n]


@kernel
def _cox_de_boor(points: ndarray, edges: ndarray, origins: ndarray, first: ndarray, degree: int) -> tuple:
    """levels[k, power, function]: the B-splines of each degree k on each element, in powers of t in [0, 1].

    Then ramps[k - 1, function]: 1 - r(0), r(0) and r' for the recursion's ramp r(t), and 1 over its length.
    Last, scales[order] = h^(1/2 - order).
    """
    batch, count = first.shape
    levels = np.zeros((degree + 1, degree + 1, degree + 1, batch, count))
    ramps, scales = np.zeros((degree, degree, 4, batch, count)), np.zeros((3, batch, count))
    for b in range(batch):
        for e in range(count):
            h = edges[b, e + 1] - edges[b, e]
            levels[0, 0, 0, b, e], scales[0, b, e] = 1.0, np.sqrt(h)
            scales[1, b, e] = scales[0, b, e] / h
            scales[2, b, e] = scales[1, b, e] / h
    for k in range(1, degree + 1):
        for i in range(k):
            ramp = ramps[k - 1, i]
            for b in range(batch):
                for e in range(count):
                    last, a = first[b, e] + degree + i + 1, edges[b, e]
                    left, right = points[b, origins[b, last - k]], points[b, origins[b, last]]
                    scale = 1 / (right - left)
                    ramp[0, b, e], ramp[1, b, e] = (right - a) * scale, (a - left) * scale
                    ramp[2, b, e], ramp[3, b, e] = (edges[b, e + 1] - a) * scale, scale
            for power in range(k):
                lower = levels[k - 1, power, i]
                for side in range(2):
                    _add(levels[k, power, i + side], 1.0, ramp[side], lower)
                    _add(levels[k, power + 1, i + side], 2.0 * side - 1, ramp[2], lower)
    return levels, ramps, scales


@kernel
def basis(points: ndarray, edges: ndarray, origins: ndarray, first: ndarray, degree: int, table: ndarray) -> ndarray:
    """[order, mode, function, batch, element] for the breakpoints `points`, on the elements between `edges`."""
    levels, _, scales = _cox_de_boor(points, edges, origins, first, degree)
    result = np.zeros(table.shape + first.shape)
    for order in range(3):
        for m in range(degree + 1 - order):
            for power in range(m + order, degree + 1):
                for i in range(degree + 1):
                    _add(result[order, m, i], table[order, m, power], scales[order], levels[degree, power, i])
    return result


@kernel
def basis_adjoint(
    points: ndarray, edges: ndarray, origins: ndarray, first: ndarray, degree: int, table: ndarray,
    seed: ndarray, d_points: ndarray, d_edges: ndarray,
) -> None:  # fmt: skip
    levels, ramps, scales = _cox_de_boor(points, edges, origins, first, degree)
    d_levels, d_scales = np.zeros(levels.shape), np.zeros(scales.shape)
    for order in range(3):
        for m in range(degree + 1 - order):
            for power in range(m + order, degree + 1):
                for i in range(degree + 1):
                    _add(d_levels[degree, power, i], table[order, m, power], scales[order], seed[order, m, i])
                    _add(d_scales[order], table[order, m, power], levels[degree, power, i], seed[order, m, i])
        for b in range(len(first)):
            for e in range(first.shape[1]):
                d_h = d_scales[order, b, e] * scales[order, b, e] * (0.5 - order) / (edges[b, e + 1] - edges[b, e])
                d_edges[b, e] -= d_h
                d_edges[b, e + 1] += d_h
    for k in range(degree, 0, -1):
        for i in range(k):
            ramp, d_ramp = ramps[k - 1, i], np.zeros(ramps.shape[2:])
            for power in range(k):
                for side in range(2):
                    sign, flat, tilted = 2.0 * side - 1, d_levels[k, power, i + side], d_levels[k, power + 1, i + side]
                    _add(d_levels[k - 1, power, i], 1.0, ramp[side], flat)
                    _add(d_levels[k - 1, power, i], sign, ramp[2], tilted)
                    _add(d_ramp[0], sign, levels[k - 1, power, i], flat)
                    _add(d_ramp[1], sign, levels[k - 1, power, i], tilted)
            for b in range(len(first)):
                for e in range(first.shape[1]):
                    last = first[b, e] + degree + i + 1
                    d_rise, d_slope = d_ramp[0, b, e] * ramp[3, b, e], d_ramp[1, b, e] * ramp[3, b, e]
                    d_edges[b, e] += d_rise - d_slope
                    d_edges[b, e + 1] += d_slope
                    d_points[b, origins[b, last - k]] += d_slope * ramp[2, b, e] - d_rise * ramp[0, b, e]
                    d_points[b, origins[b, last]] -= d_slope * ramp[2, b, e] + d_rise * ramp[1, b, e]


@kernel
def moments(shapes: ndarray, data: ndarray, first: ndarray, size: int) -> ndarray:
    """∫ f N for each column of data and each basis function, [batch, column, size]."""
    result = np.zeros((len(first), len(data), size))
    for j in range(len(data)):
        for i in range(shapes.shape[2]):
            local = np.zeros(first.shape)
            for m in range(shapes.shape[1]):
                _add(local, 1.0, data[j, m], shapes[0, m, i])
            for b in range(len(first)):
                for e in range(first.shape[1]):
                    result[b, j, first[b, e] + i] += local[b, e]
    return result


@kernel
def moments_adjoint(
    shapes: ndarray, data: ndarray, first: ndarray, seed: ndarray, d_shapes: ndarray, d_data: ndarray
) -> None:
    local = np.zeros(first.shape)
    for j in range(len(data)):
        for i in range(shapes.shape[2]):
            for b in range(len(first)):
                for e in range(first.shape[1]):
                    local[b, e] = seed[b, j, first[b, e] + i]
            for m in range(shapes.shape[1]):
                _add(d_data[j, m], 1.0, local, shapes[0, m, i])
                _add(d_shapes[0, m, i], 1.0, local, data[j, m])


@kernel
def bands(shapes: ndarray, factors: ndarray, orders: ndarray, first: ndarray, size: int) -> ndarray:
    """∫ factor ∂^test Nᵢ ∂^trial Nⱼ for each term, [batch, term, size, 2 degree + 1]."""
    k = shapes.shape[1]
    result = np.zeros((len(first), len(orders), size, 2 * k - 1))
    for t, i, j in np.ndindex(len(orders), k, k):
        local, test, trial = np.zeros(first.shape), orders[t, 0], orders[t, 1]
        for m in range(k - max(test, trial)):
            _add(local, 1.0, shapes[test, m, i], shapes[trial, m, j])
        for b in range(len(first)):
            for e in range(first.shape[1]):
                result[b, t, first[b, e] + i, k - 1 + j - i] += factors[b, t, e] * local[b, e]
    return result


@kernel
def bands_adjoint(
    shapes: ndarray, factors: ndarray, orders: ndarray, first: ndarray, seed: ndarray, d_shapes: ndarray
) -> None:
    k, local = shapes.shape[1], np.zeros(first.shape)
    for t, i, j in np.ndindex(len(orders), k, k):
        test, trial = orders[t, 0], orders[t, 1]
        for b in range(len(first)):
            for e in range(first.shape[1]):
                local[b, e] = factors[b, t, e] * seed[b, t, first[b, e] + i, k - 1 + j - i]
        for m in range(k - max(test, trial)):
            _add(d_shapes[test, m, i], 1.0, local, shapes[trial, m, j])
            _add(d_shapes[trial, m, j], 1.0, local, shapes[test, m, i])
