"""Batched assembly of the Galerkin system K U = F (the paper's section 2.5)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import torch
from torch import Tensor, nn

from ..problems.box import Side
from ..splines import Rule
from .data import Data, ProjectedData, Projection
from .estimator import Estimator
from .grid import Grid, resolving_rule
from .lifting import lifting
from .norms import gradient, squared_norm, squared_parts
from .operator import KroneckerOperator, Operator
from .space import Space, on_axis

if TYPE_CHECKING:
    from .compiled.system import CompiledSystem


@dataclass(frozen=True)
class System:
    space: Space
    grid: Grid
    operator: Operator
    source: Data
    neumann: list[tuple[Side, Data]]
    load: Tensor  # (f, N) + <g, N>, [batch, n₁, n₂, ...]
    lifting: Tensor  # the coefficients that the Dirichlet data fix

    def squared_indicators(self, coefficients: Tensor, weighted: bool = True) -> Tensor:
        return Estimator(self, weighted)(coefficients)

    def distance(self, coefficients: Tensor, coarse: Space, other: Tensor) -> tuple[Tensor, Tensor]:
        """See `enrichment.Distance`: the parts of |u - other|², and |u|², for a solution on a coarser space."""
        own = gradient(self.grid, coefficients)
        rules = [s.rule.coarsened(s.knots, knots) for s, knots in zip(self.grid.samples, coarse.knots)]
        misfit = [a - b for a, b in zip(own, gradient(Grid.of(coarse, rules), other))]
        with torch.no_grad():
            size = squared_norm(self.grid, own)
        return squared_parts(self.grid, misfit), size


AnySystem: TypeAlias = "System | CompiledSystem"


class Assembly(nn.Module):
    """Space to system. Uses what structure the problem has, unless `general` is set.

    `compiled` allows the kernels of `galerkin.compiled`, which pay when many steps follow.
    """

    def __init__(self, general: bool = False, compiled: bool = False) -> None:
        super().__init__()
        self.general, self.compiled = general, compiled

    def forward(self, space: Space) -> "AnySystem":
        form, axes = space.form, range(space.dimension)
        if self.compiled and _compilable(space):
            from .compiled.system import CompiledSystem  # Numba takes a while to import

            return CompiledSystem(space)
        terms = None if self.general or form.constant_data else form.data_terms
        fine = [resolving_rule(space, axis, space.cases.survey) for axis in axes]
        grid = Grid.of(space, [Rule.gauss(k, space.degree + 1) for k in space.knots] if terms else fine)
        sides = [condition.side for condition in form.neumann]
        faces = [grid.face(s.axis, space.marks[s.axis][:, s.index, None], (s.direction,)) for s in sides]
        data = [Data(grid, form.source)]
        data += [Data(face, c.value, _covered(face, c.side)) for face, c in zip(faces, form.neumann)]
        if terms:
            # The source, then each face; a face needs no projection across itself, so none at all in 1D.
            along = [list(axes), *([axis for axis in axes if axis != side.axis] for side in sides)]
            factors = [[term[a] for part, used in zip(terms, along) if a in used for term in part] for a in axes]
            lines = [Projection(space, axis, fine[axis], factors[axis]) if factors[axis] else None for axis in axes]
            data = [
                ProjectedData(plain, part, [lines[a] if a in used else None for a in axes]) if part and used else plain
                for plain, part, used in zip(data, terms, along)
            ]
        loads = [part.load() for part in data if part.formula != 0]
        load = sum(loads[1:], loads[0]) if loads else space.cases.table.new_zeros(space.batch, *space.shape)
        separated = None if self.general or space.dimension == 1 else form.separated
        operator = KroneckerOperator(grid, separated) if separated else Operator(grid)
        return System(space, grid, operator, data[0], list(zip(sides, data[1:])), load, lifting(space))


def _compilable(space: Space) -> bool:
    suitable = space.dimension <= 2 and space.form.data_terms is not None and space.form.separated is not None
    return (
        suitable and space.device.type == "cpu" and not space.cases.table.requires_grad and not space.form.has_callables
    )


def _covered(face: Grid, side: Side) -> Tensor | None:
    """Which of a face grid's points lie on the side; None for all."""
    if side.blocks.all():
        return None
    index = [
        on_axis(sample.rule.pick(blocks).repeat(1, sample.points) * (axis != side.axis), axis, len(face.samples))
        for axis, (sample, blocks) in enumerate(zip(face.samples, face.space.blocks))
    ]
    return torch.tensor(side.blocks, device=face.space.device)[tuple(index)]
