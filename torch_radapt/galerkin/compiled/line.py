"""Kernels for one axis. `first` is the first basis function on each element, and `d_x` the gradient in x."""

import functools

import numpy as np
from numpy import ndarray
from numpy.polynomial import Legendre, Polynomial

from .bridge import inlined, kernel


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


@inlined
def _cox_de_boor(points: ndarray, origins: ndarray, first: int, a: float, h: float, levels: ndarray) -> None:
    """levels[k, power, function]: the B-splines of each degree k on [a, a + h], in powers of t."""
    degree = len(levels) - 1
    levels.fill(0.0)
    levels[0, 0, 0] = 1.0
    for k in range(1, degree + 1):
        for i in range(k):
            left, right = points[origins[first + degree - k + i + 1]], points[origins[first + degree + i + 1]]
            scale = 1 / (right - left)
            for power in range(k):
                value = levels[k - 1, power, i] * scale
                levels[k, power, i] += (right - a) * value
                levels[k, power, i + 1] += (a - left) * value
                levels[k, power + 1, i] -= h * value
                levels[k, power + 1, i + 1] += h * value


@kernel
def basis(points: ndarray, edges: ndarray, origins: ndarray, first: ndarray, degree: int, table: ndarray) -> ndarray:
    """[batch, order, element, mode, function] for the breakpoints `points`, on the elements between `edges`."""
    modes = table.shape[1]
    result = np.zeros((len(points), 3, first.shape[1], modes, modes))
    levels = np.zeros((degree + 1, degree + 1, degree + 1))
    for b in range(len(points)):
        for e in range(first.shape[1]):
            h = edges[b, e + 1] - edges[b, e]
            _cox_de_boor(points[b], origins[b], first[b, e], edges[b, e], h, levels)
            scale = np.sqrt(h)
            for order in range(3):
                for m in range(degree + 1 - order):
                    for power in range(m + order, degree + 1):
                        for i in range(degree + 1):
                            result[b, order, e, m, i] += scale * table[order, m, power] * levels[degree, power, i]
                scale /= h
    return result


@kernel
def basis_adjoint(
    points: ndarray, edges: ndarray, origins: ndarray, first: ndarray, degree: int, table: ndarray,
    seed: ndarray, d_points: ndarray, d_edges: ndarray,
) -> None:  # fmt: skip
    levels, d_levels = np.zeros((degree + 1, degree + 1, degree + 1)), np.zeros((degree + 1, degree + 1, degree + 1))
    for b in range(len(points)):
        for e in range(first.shape[1]):
            a, h, d_a, d_h = edges[b, e], edges[b, e + 1] - edges[b, e], 0.0, 0.0
            _cox_de_boor(points[b], origins[b], first[b, e], a, h, levels)
            d_levels.fill(0.0)
            scale = np.sqrt(h)
            for order in range(3):
                for m in range(degree + 1 - order):
                    for power in range(m + order, degree + 1):
                        for i in range(degree + 1):
                            term = scale * table[order, m, power] * seed[b, order, e, m, i]
                            d_levels[degree, power, i] += term
                            d_h += term * levels[degree, power, i] * ((0.5 - order) / h)
                scale /= h
            for k in range(degree, 0, -1):
                for i in range(k):
                    low, high = origins[b, first[b, e] + degree - k + i + 1], origins[b, first[b, e] + degree + i + 1]
                    scale = 1 / (points[b, high] - points[b, low])
                    rise, slope, d_rise, d_slope = (a - points[b, low]) * scale, h * scale, 0.0, 0.0
                    for power in range(k):
                        flat = d_levels[k, power, i + 1] - d_levels[k, power, i]
                        tilted = d_levels[k, power + 1, i + 1] - d_levels[k, power + 1, i]
                        d_levels[k - 1, power, i] = d_levels[k, power, i] + rise * flat + slope * tilted
                        d_rise += flat * levels[k - 1, power, i] * scale
                        d_slope += tilted * levels[k - 1, power, i] * scale
                    d_a += d_rise
                    d_h += d_slope
                    d_points[b, low] += d_rise * (rise - 1) + d_slope * slope
                    d_points[b, high] -= d_rise * rise + d_slope * slope
            d_edges[b, e] += d_a - d_h
            d_edges[b, e + 1] += d_h


@kernel
def project(points: ndarray, values: ndarray, local: ndarray, weight: ndarray, element: ndarray, modes: int) -> tuple:
    """The modes [batch, element, column, mode] of `values` [batch, column, point] at a rule's points, and
    ∫ rⱼ rₖ of the remainders r, [batch, element, column, column]."""
    batch, columns, count = len(points), values.shape[1], local.shape[1]
    kept = np.zeros((batch, points.shape[1] - 1, columns, modes))
    lost = np.zeros((batch, points.shape[1] - 1, columns, columns))
    shapes, rest = np.zeros((modes, count)), np.zeros(columns)
    for b in range(batch):
        for q in range(count):
            shapes[0, q] = 1 / np.sqrt(points[b, element[b, q] + 1] - points[b, element[b, q]])
        for m in range(1, modes):
            up, down = np.sqrt(4.0 * m * m - 1) / m, (m - 1) / m * np.sqrt((2 * m + 1) / abs(2 * m - 3))
            for q in range(count):
                shapes[m, q] = up * (2 * local[b, q] - 1) * shapes[m - 1, q] - down * shapes[max(m - 2, 0), q]
        for q in range(count):
            for j in range(columns):
                for m in range(modes):
                    kept[b, element[b, q], j, m] += weight[b, q] * values[b, j, q] * shapes[m, q]
        for q in range(count):
            for j in range(columns):
                rest[j] = values[b, j, q]
                for m in range(modes):
                    rest[j] -= kept[b, element[b, q], j, m] * shapes[m, q]
            for j in range(columns):
                for k in range(columns):
                    lost[b, element[b, q], j, k] += weight[b, q] * rest[j] * rest[k]
    return kept, lost


@kernel
def project_adjoint(
    points: ndarray,
    at_points: ndarray,
    kept: ndarray,
    table: ndarray,
    d_kept: ndarray,
    d_lost: ndarray,
    d_points: ndarray,
) -> None:
    """Leibniz's rule, which needs the data at the breakpoints [batch, column, N + 1] and no derivative of them."""
    columns, modes = kept.shape[2:]
    rest = np.zeros(columns)
    for b, e, end in np.ndindex(len(kept), kept.shape[1], 2):
        h, total = points[b, e + 1] - points[b, e], 0.0
        for j in range(columns):
            rest[j] = at_points[b, j, e + end]
            for m in range(modes):
                shape, inner = table[2, end, m] / np.sqrt(h), kept[b, e, j, m] / 2
                for n in range(m + 1):
                    inner += (table[1, m, n] - (1 - end) * table[0, m, n]) * kept[b, e, j, n]
                rest[j] -= kept[b, e, j, m] * shape
                total += d_kept[b, e, j, m] * (at_points[b, j, e + end] * shape - inner / h)
        for j in range(columns):
            for k in range(columns):
                total += d_lost[b, e, j, k] * rest[j] * rest[k]
        d_points[b, e + end] += total if end else -total


@kernel
def moments(shapes: ndarray, data: ndarray, first: ndarray, size: int) -> ndarray:
    """∫ f N for each column of data and each basis function, [batch, column, size]."""
    result = np.zeros((len(data), data.shape[2], size))
    for b, e, j, m in np.ndindex(data.shape):
        for i in range(shapes.shape[4]):
            result[b, j, first[b, e] + i] += data[b, e, j, m] * shapes[b, 0, e, m, i]
    return result


@kernel
def moments_adjoint(
    shapes: ndarray, data: ndarray, first: ndarray, size: int, seed: ndarray, d_shapes: ndarray, d_data: ndarray
) -> None:
    for b, e, j, m in np.ndindex(data.shape):
        for i in range(shapes.shape[4]):
            d_data[b, e, j, m] += seed[b, j, first[b, e] + i] * shapes[b, 0, e, m, i]
            d_shapes[b, 0, e, m, i] += seed[b, j, first[b, e] + i] * data[b, e, j, m]


@kernel
def bands(shapes: ndarray, factors: ndarray, orders: ndarray, first: ndarray, size: int) -> ndarray:
    """∫ factor ∂^test Nᵢ ∂^trial Nⱼ for each term, [batch, term, size, 2 degree + 1]."""
    k = shapes.shape[4]
    result = np.zeros((len(shapes), len(orders), size, 2 * k - 1))
    for b, t, e in np.ndindex(factors.shape):
        for m in range(k - max(orders[t, 0], orders[t, 1]) if factors[b, t, e] else 0):
            for i in range(k):
                test = factors[b, t, e] * shapes[b, orders[t, 0], e, m, i]
                for j in range(k):
                    result[b, t, first[b, e] + i, k - 1 + j - i] += test * shapes[b, orders[t, 1], e, m, j]
    return result


@kernel
def bands_adjoint(
    shapes: ndarray, factors: ndarray, orders: ndarray, first: ndarray, size: int, seed: ndarray, d_shapes: ndarray
) -> None:
    k = shapes.shape[4]
    for b, t, e in np.ndindex(factors.shape):
        for m in range(k - max(orders[t, 0], orders[t, 1]) if factors[b, t, e] else 0):
            for i in range(k):
                test, d_test = shapes[b, orders[t, 0], e, m, i], 0.0
                for j in range(k):
                    entry = factors[b, t, e] * seed[b, t, first[b, e] + i, k - 1 + j - i]
                    d_test += entry * shapes[b, orders[t, 1], e, m, j]
                    d_shapes[b, orders[t, 1], e, m, j] += entry * test
                d_shapes[b, orders[t, 0], e, m, i] += d_test
