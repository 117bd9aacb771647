"""Errors in the H1 seminorm: against an exact solution, and against a richer Galerkin solution."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .grid import Grid, resolving_rule
from .space import Space


def root(squares: Tensor) -> Tensor:
    """The square root, with gradient 0 and not NaN where it is exactly 0."""
    zero = squares <= 0
    return squares.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


def gradient(grid: Grid, coefficients: Tensor) -> list[Tensor]:
    """The derivatives along the box's axes."""
    return [grid.evaluate(coefficients, grid.space.form.orders(axis)) for axis in range(grid.space.dimension)]


def squared_parts(grid: Grid, derivatives: Sequence[Tensor]) -> Tensor:
    """|v|² on each element, split by the axis of the derivative: [axes, batch, N₁, N₂, ...]."""
    norm, parts = grid.space.form.norm, []
    for axis, derivative in enumerate(derivatives):
        first, *others = (grid.times(weight, derivatives[b]) for (a, b), weight in norm.items() if a == axis)
        parts.append(grid.integrate_elements(derivative * sum(others, first)))
    return torch.stack(parts)


def squared_norm(grid: Grid, derivatives: Sequence[Tensor]) -> Tensor:
    return squared_parts(grid, derivatives).flatten(2).sum((0, 2))


def relative(squared_error: Tensor, squared_size: Tensor) -> Tensor:
    """Zero over zero counts as no error."""
    return root(squared_error / squared_size.clamp_min(1e-300))


def exact_error(space: Space, coefficients: Tensor, extra_points: int = 1) -> tuple[Tensor, Tensor]:
    """|u - u_h|² and |u|², [batch]."""
    survey = space.problem.error_survey.refined(space.cases.values)
    grid = Grid.of(space, [resolving_rule(space, axis, survey, extra_points) for axis in range(space.dimension)])
    exact = [grid.scope(part) for part in space.form.exact_gradient]
    misfit = [a - b for a, b in zip(exact, gradient(grid, coefficients))]
    return squared_norm(grid, misfit), squared_norm(grid, exact)
