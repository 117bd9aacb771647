"""The projection of data onto each element's modes; see `galerkin.projection`. The names follow `line`."""

import numpy as np
from numpy import ndarray

from .bridge import inlined, kernel


@inlined
def _collect(ones: ndarray, j: int, others: ndarray, k: int, element: ndarray, sums: ndarray, result: ndarray) -> None:
    """Adds ones[j] * others[k], each [point, panel], to the entries of `result` for the panels' elements."""
    sums.fill(0.0)
    for q in range(ones.shape[1]):
        for panel in range(len(sums)):
            sums[panel] += ones[j, q, panel] * others[k, q, panel]
    for panel in range(len(sums)):
        result[element[panel]] += sums[panel]


@kernel
def project(points: ndarray, values: ndarray, local: ndarray, weight: ndarray, element: ndarray, modes: int) -> tuple:
    """The modes [column, mode, batch, element] of `values` [batch, column, point * panel] at a rule's points,
    and ∫ rⱼ rₖ of the remainders r, [column, column, batch, element]."""
    (batch, count), columns, panels = local.shape, values.shape[1], element.shape[1]
    kept = np.zeros((columns, modes, batch, points.shape[1] - 1))
    lost = np.zeros((columns, columns, batch, points.shape[1] - 1))
    # Both carry the root of the weight.
    flat_shapes, flat_rest, sums = np.zeros((modes, count)), np.zeros((columns, count)), np.zeros(panels)
    shapes, rest = flat_shapes.reshape(modes, -1, panels), flat_rest.reshape(columns, -1, panels)
    for b in range(batch):
        owners = element[b]
        for q in range(count):
            flat_shapes[0, q] = np.sqrt(weight[b, q])
        for j in range(columns):
            for q in range(count):
                flat_rest[j, q] = flat_shapes[0, q] * values[b, j, q]
        for panel in range(panels):
            scale = 1 / np.sqrt(points[b, owners[panel] + 1] - points[b, owners[panel]])
            for q in range(shapes.shape[1]):
                shapes[0, q, panel] *= scale
        for m in range(1, modes):
            up, down = np.sqrt(4.0 * m * m - 1) / m, (m - 1) / m * np.sqrt((2 * m + 1) / abs(2 * m - 3))
            this, last, earlier = flat_shapes[m], flat_shapes[m - 1], flat_shapes[max(m - 2, 0)]
            for q in range(count):
                this[q] = up * (2 * local[b, q] - 1) * last[q] - down * earlier[q]
        for j in range(columns):
            for m in range(modes):
                _collect(rest, j, shapes, m, owners, sums, kept[j, m, b])
            for m in range(modes):
                for panel in range(panels):
                    sums[panel] = kept[j, m, b, owners[panel]]
                for q in range(shapes.shape[1]):
                    for panel in range(panels):
                        rest[j, q, panel] -= sums[panel] * shapes[m, q, panel]
            for k in range(j + 1):
                _collect(rest, j, rest, k, owners, sums, lost[j, k, b])
                for e in range(lost.shape[3]):
                    lost[k, j, b, e] = lost[j, k, b, e]
    return kept, lost


@kernel
def project_adjoint(
    points: ndarray, at_points: ndarray, kept: ndarray, table: ndarray, d_kept: ndarray, d_lost: ndarray,
    d_points: ndarray,
) -> None:  # fmt: skip
    """Leibniz's rule, which needs the data at the breakpoints [batch, column, N + 1] and no derivative of them."""
    columns, modes, batch, count = kept.shape
    rest, total, scale = np.zeros((columns, count)), np.zeros(count), np.zeros(count)
    for b, end in np.ndindex(batch, 2):
        for e in range(count):
            total[e], scale[e] = 0.0, 1 / np.sqrt(points[b, e + 1] - points[b, e])
        for j in range(columns):
            value = at_points[b, j, end:]
            for e in range(count):
                rest[j, e] = value[e]
            for m in range(modes):
                shape = table[2, end, m]
                for e in range(count):
                    rest[j, e] -= kept[j, m, b, e] * shape * scale[e]
                    total[e] += d_kept[j, m, b, e] * value[e] * shape * scale[e]
                for n in range(m + 1):
                    factor = table[1, m, n] - (1 - end) * table[0, m, n] + (m == n) / 2
                    for e in range(count):
                        total[e] -= d_kept[j, m, b, e] * factor * kept[j, n, b, e] * scale[e] ** 2
        for j in range(columns):
            for k in range(columns):
                for e in range(count):
                    total[e] += d_lost[j, k, b, e] * rest[j, e] * rest[k, e]
        for e in range(count):
            d_points[b, e + end] += total[e] if end else -total[e]


def _grams(data: ndarray, lost: ndarray, count: int) -> ndarray:
    """[2, count, count, batch, element]: ∫ of the products of whole factors, and of their remainders."""
    rest = lost[:count, :count]
    return np.stack([np.einsum("jmbe,kmbe->jkbe", data[:count], data[:count]) + rest, rest])


def _by_case(grams: ndarray) -> ndarray:
    return grams.reshape(-1, *grams.shape[3:]).swapaxes(0, 1)


def oscillation(data_x: ndarray, data_y: ndarray, lost_x: ndarray, lost_y: ndarray, count: int) -> ndarray:
    """‖f - Πf‖² on each element, for the source in the first `count` columns."""
    whole, rest = _grams(data_x, lost_x, count)
    left, right = _by_case(np.stack([rest, whole - rest])), _by_case(_grams(data_y, lost_y, count))
    return np.maximum(left.swapaxes(1, 2) @ right, 0)


def oscillation_adjoint(
    data_x: ndarray, data_y: ndarray, lost_x: ndarray, lost_y: ndarray, count: int, seed: ndarray,
    d_data_x: ndarray, d_data_y: ndarray, d_lost_x: ndarray, d_lost_y: ndarray,
) -> None:  # fmt: skip
    for data, other, weights, d_data, d_lost in (
        (data_x, _grams(data_y, lost_y, count), seed.swapaxes(1, 2), d_data_x, d_lost_x),
        (data_y, _grams(data_x, lost_x, count), seed, d_data_y, d_lost_y),
    ):
        whole, rest = (_by_case(other) @ weights).swapaxes(0, 1).copy().reshape(2, count, count, *data.shape[2:])
        d_lost[:count, :count] = whole
        d_data[:count] = 2 * np.einsum("jkbe,kmbe->jmbe", rest, data[:count])
