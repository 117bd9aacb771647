"""Kernels for both axes. The names follow `line`; the innermost loops run along y."""

from typing import Any

import numpy as np
from numpy import ndarray

from .bridge import inlined, kernel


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
def _transposed(values: ndarray) -> ndarray:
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
        turned = _transposed(u[b])
        for t in range(len(trials)):
            half = np.zeros(turned.shape)
            _band_product(y[b, t], trials[t, 1] > 0, turned, half)
            _band_product(x[b, t], trials[t, 0] > 0, _transposed(half), result[b])
    return result


@kernel
def apply_adjoint(
    x: ndarray, y: ndarray, u: ndarray, trials: ndarray, seed: ndarray, d_x: ndarray, d_y: ndarray, d_u: ndarray
) -> None:
    for b in range(len(u)):
        turned = _transposed(u[b])
        d_turned = np.zeros(turned.shape)
        for t in range(len(trials)):
            half, d_half = np.zeros(turned.shape), np.zeros(u[b].shape)
            _band_product(y[b, t], trials[t, 1] > 0, turned, half)
            _band_adjoint(x[b, t], trials[t, 0] > 0, _transposed(half), seed[b], d_x[b, t], d_half)
            _band_adjoint(y[b, t], trials[t, 1] > 0, turned, _transposed(d_half), d_y[b, t], d_turned)
        for i, j in np.ndindex(turned.shape):
            d_u[b, j, i] += d_turned[i, j]


@kernel
def _rows(u: ndarray, y: ndarray, data: ndarray, terms: ndarray, first: ndarray, factors: ndarray, count: int) -> ndarray:
    """The y part of each term for each row of coefficients, then the data's: [row, mode * element]."""
    size, elements, modes = u.shape[1], y.shape[2], y.shape[3]
    rows, column = np.zeros((len(terms) * size + count, modes * elements)), np.zeros(size)
    for t in range(len(terms)):
        s, turned = terms[t, 0], _transposed(u[terms[t, 0]])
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
            turned, d_turned = _transposed(u[b, s]), np.zeros((u.shape[3], size))
            columns = _transposed(d_rows[t * size : (t + 1) * size])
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


def faces(*arguments: Any) -> ndarray:
    terms = np.zeros(arguments[10].shape)
    _faces(*arguments, terms, *arguments[:6], False)
    return terms


def faces_adjoint(*arguments: Any) -> None:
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
    last, modes = widths.shape[1] - 1, y.shape[3]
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
        norm = lost[b, f, column, column] if column >= 0 else 0.0
        for m in range(modes):
            misfit[m] = -data[b, f, column, m] if column >= 0 else 0.0
            for j in range(modes):
                c = first_y[b, f] + j
                flux = before * (u[b, row, c] - u[b, low, c]) - after * (u[b, high, c] - u[b, row, c])
                misfit[m] += y[b, 0, f, m, j] * flux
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
            d_lost[b, f, column, column] += seed * size
        for m in range(modes):
            d_misfit = 2 * seed * size * misfit[m]
            if column >= 0:
                d_data[b, f, column, m] -= d_misfit
            for j in range(modes):
                c, d_flux = first_y[b, f] + j, d_misfit * y[b, 0, f, m, j]
                inner, outer = before * (u[b, row, c] - u[b, low, c]), after * (u[b, high, c] - u[b, row, c])
                d_y[b, 0, f, m, j] += d_misfit * (inner - outer)
                d_widths[b, left] -= d_flux * inner / widths[b, left]
                d_widths[b, right] += d_flux * outer / widths[b, right]
                d_u[b, low, c] -= d_flux * before
                d_u[b, row, c] += d_flux * (before + after)
                d_u[b, high, c] -= d_flux * after
