"""Batched assembly of the Galerkin system K U = F (the paper's section 2.5)."""

from dataclasses import dataclass

from torch import Tensor, nn

from ..splines import Rule
from .boundary import NeumannFace, lifting
from .grid import Grid, resolving_rule
from .operator import KroneckerOperator, Operator
from .source import SeparableSource
from .space import Space


@dataclass(frozen=True)
class System:
    space: Space
    grid: Grid
    operator: Operator
    source: SeparableSource | None
    neumann: list[NeumannFace]
    load: Tensor  # (f, N) + <g, N>, [batch, n₁, n₂, ...]
    lifting: Tensor  # the coefficients that the Dirichlet data fix


class Assembly(nn.Module):
    """Space to system. Uses what structure the problem has, unless `general` is set."""

    def __init__(self, general: bool = False) -> None:
        super().__init__()
        self.general = general

    def forward(self, space: Space) -> System:
        form, axes = space.form, range(space.dimension)
        terms, separated = (None, None) if self.general else (form.source_terms, form.separated)
        polynomial = form.constant_coefficients and form.constant_data
        fine = None if polynomial else [resolving_rule(space, axis, space.cases.survey) for axis in axes]
        if fine is None or (form.constant_coefficients and terms):
            grid = Grid.of(space, [Rule.gauss(knots, space.degree + 1) for knots in space.knots])
        else:
            grid, fine = Grid.of(space, fine), None
        source = SeparableSource(grid, terms, fine) if terms else None
        load = source.load() if source else grid.integrate(grid.scope(form.source), form.orders())
        data_grid = Grid.of(space, fine) if fine and form.neumann else grid
        neumann = [NeumannFace.of(data_grid, condition) for condition in form.neumann]
        for face in neumann:
            load = load + face.grid.integrate(face.data, form.orders())
        operator = KroneckerOperator(grid, separated) if separated else Operator(grid)
        return System(space, grid, operator, source, neumann, load, lifting(space))
