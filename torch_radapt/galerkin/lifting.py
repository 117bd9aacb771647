"""Dirichlet data as spline coefficients."""

import torch
from torch import Tensor

from ..linalg.diagonalized import along
from ..problems.evaluation import Scope
from .space import Space, on_axis


def lifting(space: Space) -> Tensor:
    """Coefficients that interpolate u_D at each side's Greville points, and are zero elsewhere."""
    box, dimension = space.problem.box, space.dimension
    result = space.cases.table.new_zeros(space.batch, *space.shape)
    inverses: dict[int, Tensor] = {}
    for condition, mask in zip(space.form.dirichlet, space.masks[1:]):
        if condition.value == 0:
            continue
        side = condition.side
        others = [axis for axis in range(dimension) if axis != side.axis]
        variables = space.parameters | {
            box.names[axis]: on_axis(space.knots[axis].greville, axis, dimension) for axis in others
        }
        variables[box.names[side.axis]] = result.new_full((), box.lines[side.axis][side.index])
        values = Scope(variables, space.device)(condition.value)
        values = torch.where(mask.any(1 + side.axis, keepdim=True), values, 0.0)
        values = values.expand(space.batch, *values.shape[1:]).contiguous()
        for axis in others:
            if axis not in inverses:
                # The normal equations are well conditioned here, and avoid torch's unreliable batched LU.
                matrix = space.bases[axis](space.knots[axis].greville)
                inverses[axis] = torch.cholesky_solve(matrix.mT, torch.linalg.cholesky(matrix.mT @ matrix))
            values = along(inverses[axis], values, axis - dimension)
        result = torch.where(mask, values, result)
    return result
