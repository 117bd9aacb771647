"""The seminorm of errors, and the error against an exact solution."""

import torch
from torch import Tensor

from ...problems.cases import Integrands
from ...problems.separable import Orders
from ..sampling.grid import Grid
from ..sampling.maps import Entry, Reader, dot, entry, times
from ..sampling.pointwise import Derivatives, Pointwise, Splines
from ..sampling.quadrature import resolving_grid
from ..space.space import Space

ROUNDING = 1e-10  # a solution that varies by less than this share of its values is constant
NOISE = 1e-13  # and so is one whose gradient is this share of a ramp across the thinnest side


def root(squares: Tensor) -> Tensor:
    """The square root, with gradient 0 and not NaN where it is exactly 0."""
    zero = squares <= 0
    return squares.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


def _densities(at: Pointwise, gradient: Reader, by_axis: bool = False) -> list[Entry]:
    """|v|² in the mesh's measure: one entry; or, if asked and its derivatives are the mesh's, one for each axis."""
    norm = at.form.norm
    rows = dict.fromkeys(test for test, _ in norm)
    terms = [
        (gradient(row), dot((entry(at.scope, weight), gradient(b)) for (a, b), weight in norm.items() if a == row))
        for row in rows
    ]
    if by_axis and not at.form.geometry.curved and not at.moving and len(rows) == len(at.axes):
        return [times(*term) for term in terms]
    return [times(dot(terms), at.metric.volume)]


def _size(at: Pointwise, u: Derivatives) -> list[Entry]:
    return _densities(at, at.field_of(u))


def squared_norm(grid: Grid, coefficients: Tensor) -> Tensor:
    return grid.totals(_size, Splines(grid.space, coefficients))[0]


def _distance(at: Pointwise, u: Derivatives, other: Derivatives) -> list[Entry]:
    parts = _densities(at, at.field_of(lambda c, along: u(c, along) - other(c, along)), by_axis=True)
    with torch.no_grad():
        (size,) = _size(at, u)
    return [*parts, size.detach()]


def distance(grid: Grid, coefficients: Tensor, coarse: Space, other: Tensor) -> tuple[Tensor, Tensor]:
    """|u - other|² for a solution on a coarser space, and |u|² [batch] without a graph.

    The first is split by the axis of the derivative and by element: [axes, batch, N₁, N₂, ...]. Under a map, in time
    or with components, derivatives do not belong to the mesh's axes, which then share equally.
    """
    *parts, size = grid.on_elements(_distance, Splines(grid.space, coefficients), Splines(coarse, other))
    count, size = len(grid.axes), grid.space.flat(size.detach()).sum(1)
    return torch.stack(parts) if len(parts) > 1 else (parts[0] / count).expand(count, *parts[0].shape), size


def squared_value(at: Pointwise, u: Derivatives) -> list[Entry]:
    field = at.field_of(u)
    values = [entry(field, at.form.box.masked(state)) for state in at.form.law.unknown]
    return [times(dot(zip(values, values)), at.metric.volume)]


def _value_distance(at: Pointwise, u: Derivatives, other: Derivatives) -> list[Entry]:
    (squares,) = squared_value(at, lambda c, along: u(c, along) - other(c, along))
    with torch.no_grad():  # second, since u's values are kept as they were first read
        (size,) = squared_value(at, u)
    return [squares, size.detach()]


def value_distance(grid: Grid, coefficients: Tensor, coarse: Space, other: Tensor) -> tuple[Tensor, Tensor]:
    """‖u - other‖² in L2 for a solution on a coarser space, and ‖u‖² without a graph; both [batch]."""
    squares, size = grid.totals(_value_distance, Splines(grid.space, coefficients), Splines(coarse, other))
    return squares, size.detach()


def relative(squared_error: Tensor, squared_size: Tensor) -> Tensor:
    """Zero over zero counts as no error."""
    return root(squared_error / squared_size.clamp_min(1e-300))


def _ramps(at: Pointwise, height: Entry) -> list[Entry]:
    """For each space axis, that of the first component rising along it from 0 to `height`."""
    box = at.form.box

    def along(axis: int) -> Entry:
        def slope(component: int, orders: Orders) -> Entry:
            return height / box.lengths[axis] if orders[axis] and component == 0 else 0.0

        return _size(at, slope)[0]

    return list(map(along, range(box.spatial)))


@torch.no_grad()
def yardstick(space: Space, coefficients: Tensor, squared_size: Tensor) -> Tensor:
    """What to add to `squared_size`: 0; but a constant solution, which has none, is measured by a ramp to its value."""
    height = space.on_grid(space.flat(coefficients).abs().amax(1))
    gentlest, steepest = torch.stack(list(Grid.gauss(space, 1).totals(_ramps, height))).aminmax(dim=0)
    return torch.where(squared_size < torch.maximum(ROUNDING**2 * gentlest, NOISE**2 * steepest), gentlest, 0.0)


def _exact_error(at: Pointwise, u: Derivatives) -> list[Entry]:
    field = at.field_of(u)
    exact = {state: at.scope(formula) for state, formula in at.form.exact_gradient.items()}
    misfit = {state: values - field(state) for state, values in exact.items()}
    return [*_densities(at, misfit.__getitem__), *_densities(at, exact.__getitem__)]


def exact_error(space: Space, coefficients: Tensor, extra_points: int = 1) -> tuple[Tensor, Tensor]:
    """|u - u_h|² and |u|², [batch]."""
    integrands = Integrands(space.problem.error_survey.refined(space.cases.values))
    grid = resolving_grid(space, integrands, extra_points + 2 if space.warp else extra_points)
    squared_error, size = grid.totals(_exact_error, Splines(space, coefficients))
    return squared_error, size + yardstick(space, coefficients, size)
