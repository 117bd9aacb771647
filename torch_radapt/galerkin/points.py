"""A spline and the geometry map at scattered points."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from ..errors import InputError
from ..problems.evaluation import Scope
from ..problems.form import Orders
from ..splines import Rule
from .space import Space

Points = Sequence[Tensor]  # [batch, points] for each axis of the box


def formulas_at(space: Space, points: Points, formulas: Iterable[Expr]) -> Tensor:
    """[batch, points, formulas]"""
    variables = {name: column[:, None] for name, column in space.cases.values.items()}
    scope = Scope(variables | dict(zip(space.problem.box.names, points)), space.device)
    return torch.stack([scope(formula).expand_as(points[0]) for formula in formulas], -1)


def locate(space: Space, coordinates: Sequence[Any], named: Mapping[str, Any]) -> Points:
    """Box coordinates from what a user gives."""
    box, positions = space.problem.box, space.problem.geometry.positions
    physical = not coordinates and set(named) == set(positions) != set(box.names)
    given = dict(zip(box.names, coordinates)) | dict(named)
    names = list(positions) if physical else box.names
    if set(given) != set(names) or len(coordinates) + len(named) != len(names):
        raise InputError(f"give one array for each of the coordinates {', '.join(box.names)}")
    try:
        arrays = [torch.as_tensor(given[name], dtype=torch.float64, device=space.device) for name in names]
        points = [part.expand(space.batch, -1) for part in torch.atleast_2d(torch.broadcast_tensors(*arrays))]
    except (RuntimeError, TypeError, ValueError):
        raise InputError("coordinates must be numbers of one shape, [points] or [batch, points]") from None
    points = _inverse(space, torch.stack(points, -1)) if physical else points
    for name, x, lines in zip(box.names, points, box.lines):
        slack = 1e-7 * (lines[-1] - lines[0])  # float32 input
        if not ((x >= lines[0] - slack) & (x <= lines[-1] + slack)).all():
            raise InputError(f"a point lies outside the domain: keep {name} from {lines[0]:g} to {lines[-1]:g}")
    return points


@torch.no_grad()
def _inverse(space: Space, targets: Tensor) -> list[Tensor]:
    """Newton's method on the geometry map, from the nearest point of a coarse grid."""
    box, geometry = space.problem.box, space.problem.geometry
    low, high = (targets.new_tensor([lines[end] for lines in box.lines]) for end in (0, -1))
    shares = (torch.arange(12, dtype=targets.dtype, device=targets.device) + 0.5) / 12
    seeds = low + (high - low) * torch.cartesian_prod(*[shares] * space.dimension).view(-1, space.dimension)
    images = formulas_at(space, seeds.expand(space.batch, -1, -1).unbind(-1), geometry.positions.values())
    points = seeds[torch.cdist(targets, images).argmin(-1)]
    for _ in range(30):
        misfit = targets - formulas_at(space, points.unbind(-1), geometry.positions.values())
        inverse = formulas_at(space, points.unbind(-1), geometry.inverse).unflatten(-1, (space.dimension, -1))
        points = (points + (inverse @ misfit[..., None])[..., 0].nan_to_num(0, 0, 0)).clamp(low, high)
    if not misfit.abs().max() <= 1e-7 * (images.amax(1) - images.amin(1)).max():
        raise InputError("a point lies outside the curved domain: give points that the geometry map reaches")
    return list(points.unbind(-1))


def values(space: Space, coefficients: Tensor, points: Points, orders: Orders | None = None) -> Tensor:
    """A derivative along the box's axes, [batch, points]."""
    index, weights = torch.zeros_like(points[0], dtype=torch.long)[..., None], torch.ones_like(points[0])[..., None]
    for basis, x, order in zip(space.bases, _off_holes(space, points), orders or space.form.orders()):
        sample = basis.sample(Rule.at(basis.knots, x))
        index = (index[..., None] * basis.knots.size + sample.functions.permute(1, 2, 0)[:, :, None]).flatten(2)
        weights = (weights[..., None] * sample.values(order).permute(1, 3, 2, 0)).flatten(2)
    return (coefficients.flatten(1).gather(1, index.flatten(1)).view_as(index) * weights).sum(-1)


def gradient(space: Space, coefficients: Tensor, points: Points) -> Tensor:
    """[batch, points, dimension], in physical space."""
    along = [values(space, coefficients, points, space.form.orders(axis)) for axis in range(space.dimension)]
    inverse = formulas_at(space, points, space.problem.geometry.inverse).unflatten(-1, (space.dimension, -1))
    return (torch.stack(along, -1)[..., None] * inverse).sum(-2)


def _off_holes(space: Space, points: Points) -> Points:
    """Points on a hole's edge moved a rounding into the domain, and points inside a hole made NaN."""
    box = space.problem.box
    if box.active.all():
        return points
    active, result = torch.tensor(box.active, device=space.device), [x + torch.nan for x in points]
    for signs in np.ndindex((2,) * space.dimension):
        moved = [x + (2 * sign - 1) * inset for x, sign, inset in zip(points, signs, box.insets)]
        blocks = [torch.bucketize(x.detach(), x.new_tensor(lines[1:-1])) for x, lines in zip(moved, box.lines)]
        result = [torch.where(active[tuple(blocks)], x, kept) for x, kept in zip(moved, result)]
    return result
