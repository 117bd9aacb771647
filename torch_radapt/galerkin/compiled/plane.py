"""Squared norms of fields on each element. The names follow `line`; the innermost loops run along y."""

import numpy as np
from numpy import ndarray

from .bridge import inlined, kernel
from .product import transposed


@kernel
def _rows(
    u: ndarray, y: ndarray, data: ndarray, terms: ndarray, first: ndarray, factors: ndarray, count: int
) -> ndarray:
    """The y part of each term for each row of coefficients, then the data's: [row, mode * element]."""
    size, elements, modes = u.shape[1], y.shape[2], y.shape[3]
    rows, column = np.zeros((len(terms) * size + count, modes * elements)), np.zeros(size)
    for t in range(len(terms)):
        s, turned = terms[t, 0], transposed(u[terms[t, 0]])
        for e in range(elements):
            for m in range(modes - terms[t, 2] if factors[t, e] else 0):
                column.fill(0.0)
                for j in range(y.shape[4]):
                    entry, source = factors[t, e] * y[s, terms[t, 2], e, m, j], first[s, e] + j
                    for i in range(size):
                        column[i] += entry * turned[source, i]
                for i in range(size):
                    rows[t * size + i, m * elements + e] = column[i]
    for e, j, m in np.ndindex(elements, count, modes):
        rows[len(terms) * size + j, m * elements + e] = data[e, j, m]
    return rows


@inlined
def _mode(
    rows: ndarray, x: ndarray, data: ndarray, terms: ndarray, first: ndarray, factors: ndarray, count: int,
    b: int, e: int, m: int, result: ndarray,
) -> None:  # fmt: skip
    """The x mode m of the field, on the elements of the strip e."""
    size = (len(rows) - count) // len(terms)
    result.fill(0.0)
    for t in range(len(terms)):
        for i in range(x.shape[5] if factors[b, t, e] and m + terms[t, 1] < x.shape[4] else 0):
            entry = factors[b, t, e] * x[b, terms[t, 0], terms[t, 1], e, m, i]
            row = t * size + first[b, terms[t, 0], e] + i
            for c in range(len(result)):
                result[c] += entry * rows[row, c]
    for j in range(count):
        entry, row = data[b, e, j, m], len(terms) * size + j
        for c in range(len(result)):
            result[c] += entry * rows[row, c]


@kernel
def squares(
    u: ndarray, x: ndarray, y: ndarray, data_x: ndarray, data_y: ndarray, terms: ndarray,
    first_x: ndarray, first_y: ndarray, factors_x: ndarray, factors_y: ndarray, count: int,
) -> ndarray:  # fmt: skip
    """‖Σₜ factors ∂^orders uₛ + Σⱼ data_x data_y‖² on each element, for `count` columns of data.

    `terms` are (spline s, order in x, order in y); u, x, y and first have the spline as their second index.
    """
    strips, elements = x.shape[3], y.shape[3]
    result, field = np.zeros((len(u), strips, elements)), np.zeros(y.shape[4] * elements)
    by_mode = field.reshape(-1, elements)
    for b in range(len(u)):
        rows = _rows(u[b], y[b], data_y[b], terms, first_y[b], factors_y[b], count)
        for e, m in np.ndindex(strips, x.shape[4]):
            _mode(rows, x, data_x, terms, first_x, factors_x, count, b, e, m, field)
            for n in range(y.shape[4]):
                for f in range(elements):
                    result[b, e, f] += by_mode[n, f] ** 2
    return result


@inlined
def _pull(rows: ndarray, d_rows: ndarray, row: int, entry: float, d_field: ndarray) -> float:
    total = 0.0
    for c in range(len(d_field)):
        total += d_field[c] * rows[row, c]
        d_rows[row, c] += entry * d_field[c]
    return total


@kernel
def squares_adjoint(
    u: ndarray, x: ndarray, y: ndarray, data_x: ndarray, data_y: ndarray, terms: ndarray,
    first_x: ndarray, first_y: ndarray, factors_x: ndarray, factors_y: ndarray, count: int, seed: ndarray,
    d_u: ndarray, d_x: ndarray, d_y: ndarray, d_data_x: ndarray, d_data_y: ndarray,
) -> None:  # fmt: skip
    size, elements, modes = u.shape[2], y.shape[3], y.shape[4]
    field = np.zeros(modes * elements)
    by_mode = field.reshape(modes, elements)
    for b in range(len(u)):
        rows = _rows(u[b], y[b], data_y[b], terms, first_y[b], factors_y[b], count)
        d_rows = np.zeros(rows.shape)
        for e, m in np.ndindex(x.shape[3], x.shape[4]):
            _mode(rows, x, data_x, terms, first_x, factors_x, count, b, e, m, field)
            for n in range(modes):
                for f in range(elements):
                    by_mode[n, f] *= 2 * seed[b, e, f]
            for t in range(len(terms)):
                s, order, factor = terms[t, 0], terms[t, 1], factors_x[b, t, e]
                for i in range(x.shape[5] if factor and m + order < x.shape[4] else 0):
                    row, entry = t * size + first_x[b, s, e] + i, factor * x[b, s, order, e, m, i]
                    d_x[b, s, order, e, m, i] += factor * _pull(rows, d_rows, row, entry, field)
            for j in range(count):
                d_data_x[b, e, j, m] += _pull(rows, d_rows, len(terms) * size + j, data_x[b, e, j, m], field)
        for t in range(len(terms)):
            s, order = terms[t, 0], terms[t, 2]
            turned, d_turned = transposed(u[b, s]), np.zeros((u.shape[3], size))
            columns = transposed(d_rows[t * size : (t + 1) * size])
            for e in range(elements):
                factor = factors_y[b, t, e]
                for m in range(modes - order if factor else 0):
                    column = columns[m * elements + e]
                    for j in range(y.shape[5]):
                        row, entry = first_y[b, s, e] + j, factor * y[b, s, order, e, m, j]
                        d_y[b, s, order, e, m, j] += factor * _pull(turned, d_turned, row, entry, column)
            for j, i in np.ndindex(turned.shape):
                d_u[b, s, i, j] += d_turned[j, i]
        for e, j, m in np.ndindex(elements, count, modes):
            d_data_y[b, e, j, m] += d_rows[len(terms) * size + j, m * elements + e]


def _grams(data: ndarray, lost: ndarray, count: int) -> tuple[ndarray, ndarray]:
    kept = data[:, :, :count] @ data[:, :, :count].swapaxes(2, 3)
    return kept.reshape(*kept.shape[:2], -1), lost[:, :, :count, :count].reshape(*kept.shape[:2], -1)


def oscillation(data_x: ndarray, data_y: ndarray, lost_x: ndarray, lost_y: ndarray, count: int) -> ndarray:
    """‖f - Πf‖² on each element, for the source in the first `count` columns; see `galerkin.data`."""
    (kept_x, rest_x), (kept_y, rest_y) = _grams(data_x, lost_x, count), _grams(data_y, lost_y, count)
    return np.maximum(rest_x @ (kept_y + rest_y).swapaxes(1, 2) + kept_x @ rest_y.swapaxes(1, 2), 0)


def oscillation_adjoint(
    data_x: ndarray, data_y: ndarray, lost_x: ndarray, lost_y: ndarray, count: int, seed: ndarray,
    d_data_x: ndarray, d_data_y: ndarray, d_lost_x: ndarray, d_lost_y: ndarray,
) -> None:  # fmt: skip
    for data, other, weights, d_data, d_lost in (
        (data_x, _grams(data_y, lost_y, count), seed, d_data_x, d_lost_x),
        (data_y, _grams(data_x, lost_x, count), seed.swapaxes(1, 2), d_data_y, d_lost_y),
    ):
        kept, rest = ((weights @ part).reshape(*data.shape[:2], count, count) for part in other)
        d_lost[:, :, :count, :count] = kept + rest
        d_data[:, :, :count] = 2 * rest @ data[:, :, :count]
