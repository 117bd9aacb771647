"""All that belongs to one axis, as one autograd node: its shapes, data, remainders, bands and moments."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...splines import KnotVector, Rule
from . import line
from .bridge import array, run
from .projection import project, project_adjoint


def spline_axis(
    knots: KnotVector, rule: Rule, values: ndarray, factors: ndarray, orders: ndarray
) -> tuple[Tensor, ...]:
    """`values` are the data [batch, column, any] at the rule's points, then at the breakpoints."""
    points, first, modes = array(knots.breakpoints), array(knots.first), knots.degree + 1
    powers, slopes = line.legendre_tables(modes)
    spline = points, points, array(knots.origins), first, knots.degree, powers
    local, weight = (array(part.expand_as(rule.x)).reshape(len(points), -1) for part in (rule.local, rule.weight))
    element = np.tile(np.arange(knots.elements), (len(points), 1)) if rule.element is None else array(rule.element)
    shapes, (data, lost) = line.basis(*spline), project(points, values, local, weight, element, modes)
    bands = line.bands(shapes, factors, orders, first, knots.size)
    moments = line.moments(shapes, data, first, knots.size)
    # At a singular end the data are infinite; that breakpoint is fixed, so its gradient is dropped.
    at_points = values[:, :, local.shape[1] :].copy()

    def adjoint(_: ndarray, *seeds: ndarray) -> None:
        d_shapes, d_data, (d_lost, d_bands, d_moments, d_points) = seeds[0].copy(), seeds[1].copy(), seeds[2:]
        line.bands_adjoint(shapes, factors, orders, first, d_bands, d_shapes)
        line.moments_adjoint(shapes, data, first, d_moments, d_shapes, d_data)
        line.basis_adjoint(*spline, d_shapes, d_points, d_points)
        project_adjoint(points, at_points, data, slopes, d_data, d_lost, d_points)

    return run(lambda _: (shapes, data, lost, bands, moments), adjoint, [knots.breakpoints])


def point_axis(values: ndarray, factors: ndarray) -> tuple[Tensor, ...]:
    """The second axis of a 1D problem, for data [batch, column, 1]."""
    batch, columns = values.shape[:2]
    shapes, lost = np.zeros((3, 1, 1, batch, 1)), np.zeros((columns, columns, batch, 1))
    shapes[0] = 1
    parts = shapes, values.swapaxes(0, 1)[:, None].copy(), lost, factors[..., None], values
    return tuple(map(torch.from_numpy, parts))
