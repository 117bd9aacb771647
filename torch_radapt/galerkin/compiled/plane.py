"""Squared norms of fields on each element. The names follow `line`.

A field's modes on a strip of elements along y are a small matrix product, which BLAS does fastest.
"""

import numpy as np
from numpy import ndarray

from .bridge import inlined, kernel, one_blas_thread_in


@kernel
def _operands(
    u: ndarray, x: ndarray, y: ndarray, data_x: ndarray, data_y: ndarray, terms: ndarray,
    first_x: ndarray, first_y: ndarray, factors_x: ndarray, factors_y: ndarray, count: int, b: int,
) -> tuple:  # fmt: skip
    """For the case b: the field on the strip e is left[e] @ rows[index[e]], as [x mode, y mode * element].

    A term's rows are its coefficients times dense[term]; the data's follow.
    """
    size, modes, strips, across, elements = u.shape[2], x.shape[2], x.shape[5], y.shape[2], y.shape[5]
    dense = np.zeros((len(terms), u.shape[3], across * elements))
    rows = np.empty((len(terms) * size + count, across * elements))
    left = np.zeros((strips, modes, len(terms) * modes + count))
    index = np.zeros((strips, left.shape[2]), np.intp)
    for t in range(len(terms)):
        s = terms[t, 0]
        for m, j in np.ndindex(across - terms[t, 2], across):
            for f in range(elements):
                dense[t, first_y[s, b, f] + j, m * elements + f] = factors_y[b, t, f] * y[s, terms[t, 2], m, j, b, f]
        np.dot(u[s, b], dense[t], rows[t * size : (t + 1) * size])
        for m, i in np.ndindex(modes, modes):
            for e in range(strips):
                left[e, m, t * modes + i] = factors_x[b, t, e] * x[s, terms[t, 1], m, i, b, e]
                index[e, t * modes + i] = t * size + first_x[s, b, e] + i
    for j in range(count):
        for m, f in np.ndindex(across, elements):
            rows[len(terms) * size + j, m * elements + f] = data_y[j, m, b, f]
        for m, e in np.ndindex(modes, strips):
            left[e, m, len(terms) * modes + j] = data_x[j, m, b, e]
            index[e, len(terms) * modes + j] = len(terms) * size + j
    return left, rows, index, dense


@inlined
def _strip(left: ndarray, rows: ndarray, index: ndarray, e: int, picked: ndarray, field: ndarray) -> None:
    for r in range(len(picked)):
        row = index[e, r]
        for c in range(picked.shape[1]):
            picked[r, c] = rows[row, c]
    np.dot(left[e], picked, field)


@one_blas_thread_in
@kernel
def squares(
    u: ndarray, x: ndarray, y: ndarray, data_x: ndarray, data_y: ndarray, terms: ndarray,
    first_x: ndarray, first_y: ndarray, factors_x: ndarray, factors_y: ndarray, count: int,
) -> ndarray:  # fmt: skip
    """‖Σₜ factors ∂^orders uₛ + Σⱼ data_x data_y‖² on each element, for `count` columns of data.

    `terms` are (spline s, order in x, order in y); u, x, y and first have the spline as their first index.
    """
    modes, strips, elements, length = x.shape[2], x.shape[5], y.shape[5], y.shape[2] * y.shape[5]
    picked, field = np.zeros((len(terms) * modes + count, length)), np.zeros((modes, length))
    result, by_mode = np.zeros((u.shape[1], strips, elements)), field.reshape(-1, elements)
    for b in range(len(result)):
        left, rows, index, _ = _operands(
            u, x, y, data_x, data_y, terms, first_x, first_y, factors_x, factors_y, count, b
        )
        for e in range(strips):
            _strip(left, rows, index, e, picked, field)
            for m in range(len(by_mode)):
                for f in range(elements):
                    result[b, e, f] += by_mode[m, f] ** 2
    return result


@one_blas_thread_in
@kernel
def squares_adjoint(
    u: ndarray, x: ndarray, y: ndarray, data_x: ndarray, data_y: ndarray, terms: ndarray,
    first_x: ndarray, first_y: ndarray, factors_x: ndarray, factors_y: ndarray, count: int, seed: ndarray,
    d_u: ndarray, d_x: ndarray, d_y: ndarray, d_data_x: ndarray, d_data_y: ndarray,
) -> None:  # fmt: skip
    size, modes, strips, across, elements = u.shape[2], x.shape[2], x.shape[5], y.shape[2], y.shape[5]
    picked, field = np.zeros((len(terms) * modes + count, across * elements)), np.zeros((modes, across * elements))
    by_mode = field.reshape(-1, elements)
    for b in range(len(seed)):
        left, rows, index, dense = _operands(
            u, x, y, data_x, data_y, terms, first_x, first_y, factors_x, factors_y, count, b
        )
        d_left, d_rows = np.empty(left.shape), np.zeros(rows.shape)
        for e in range(strips):
            _strip(left, rows, index, e, picked, field)
            for m in range(len(by_mode)):
                for f in range(elements):
                    by_mode[m, f] *= 2 * seed[b, e, f]
            np.dot(field, picked.T, d_left[e])
            np.dot(left[e].T, field, picked)
            for r in range(len(picked)):
                row = index[e, r]
                for c in range(picked.shape[1]):
                    d_rows[row, c] += picked[r, c]
        for t in range(len(terms)):
            s, d_term = terms[t, 0], d_rows[t * size : (t + 1) * size]
            d_coefficients, d_dense = np.empty(u.shape[2:]), np.empty(dense.shape[1:])
            np.dot(d_term, dense[t].T, d_coefficients)
            np.dot(u[s, b].T, d_term, d_dense)
            for i in range(size):
                for j in range(u.shape[3]):
                    d_u[s, b, i, j] += d_coefficients[i, j]
            for m, j in np.ndindex(across - terms[t, 2], across):
                for f in range(elements):
                    entry = d_dense[first_y[s, b, f] + j, m * elements + f]
                    d_y[s, terms[t, 2], m, j, b, f] += factors_y[b, t, f] * entry
            for m, i in np.ndindex(modes, modes):
                for e in range(strips):
                    d_x[s, terms[t, 1], m, i, b, e] += factors_x[b, t, e] * d_left[e, m, t * modes + i]
        for j in range(count):
            for m, f in np.ndindex(across, elements):
                d_data_y[j, m, b, f] += d_rows[len(terms) * size + j, m * elements + f]
            for m, e in np.ndindex(modes, strips):
                d_data_x[j, m, b, e] += d_left[e, m, len(terms) * modes + j]
