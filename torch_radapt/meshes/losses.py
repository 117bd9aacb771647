"""Squared error measures of a solution that can be minimized over its mesh."""

from collections.abc import Mapping
from typing import Literal

import torch
from torch import Tensor

from ..galerkin import Solution
from ..galerkin.enrichment import distance

Loss = Literal["enriched", "residual", "unweighted_residual"]
HALVED_UP_TO = (2**30, 8, 0)  # elements per direction in 1D, 2D and 3D; above, halving costs more than it gives


def squared_measure(solution: Solution, loss: Loss, rounding: Mapping[int, Tensor] | None = None) -> Tensor:
    """η², or the squared relative distance to a richer solution: [batch].

    Whole element counts have no gradient. With `rounding` (see `Mesh`), each block's error is scaled to what
    the count that the density asked for would give at the rate p, which has one.
    """
    space = solution.space
    if loss == "enriched":
        found = distance(
            space, solution.coefficients, solution.assembly, solution.elements <= HALVED_UP_TO[space.dimension - 1], 2
        )
        space, size = found.space, found.squared_size.clamp_min(1e-300)
        parts = found.parts / size.view(-1, *(1,) * space.dimension)
    else:
        squares = solution.system.squared_indicators(solution.coefficients, weighted=loss == "residual")
        if not rounding:
            return squares.flatten(1).sum(1)
        parts = (squares / space.dimension).expand(space.dimension, *squares.shape)
    if not rounding:
        return parts.flatten(2).sum((0, 2))
    totals = []
    for axis, part in enumerate(parts):
        along = part.movedim(1 + axis, 1).reshape(space.batch, space.elements[axis], -1).sum(-1)
        scale = rounding[axis].gather(1, space.blocks[axis]) ** (2 * solution.degree) if axis in rounding else 1.0
        totals.append((along * scale).sum(1))
    return torch.stack(totals).sum(0)
