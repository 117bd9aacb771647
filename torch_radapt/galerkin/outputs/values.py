"""The outputs of a solution: values at points, integrals, and fluxes through sides."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from sympy import Expr
from torch import Tensor

from ...constants import constant, owned
from ...errors import InputError
from ...problems.boundary import Condition
from ...problems.cases import Integrands
from ...problems.domain.box import Box, Side
from ...problems.outputs import Output
from ...splines import Rule
from ..sampling import places, points
from ..sampling.grid import Grid, as_given
from ..sampling.maps import Entry, entry, times
from ..sampling.places import Places
from ..sampling.pointwise import Derivatives, Pointwise, Splines
from ..sampling.quadrature import resolving_grid
from ..space.breakpoints import as_tensor
from ..space.space import Space
from ..systems import terms
from ..systems.system import System

WITHIN = (1e-3, 0.5, 1 - 1e-3)  # places along an element


def output_values(system: System, coefficients: Tensor, outputs: tuple[Output, ...] | None = None) -> dict[str, Tensor]:
    """[batch] for each name."""
    space, found = system.space, {}
    for output in space.problem.outputs if outputs is None else outputs:
        try:
            if output.kind == "flux":
                found[output.name] = _flux(system, coefficients, output)
            else:
                found[output.name] = (_value if output.kind == "value" else _integral)(space, coefficients, output)
        except InputError as error:
            raise InputError(f"outputs.{output.name}: {error}") from None
    return found


def _stated(space: Space, output: Output) -> dict[str, Tensor]:
    """[batch, 1] for each coordinate."""
    by_row = {name: space.scope(value).reshape(-1, 1).expand(space.batch, 1) for name, value in output.at.items()}
    return {name: rows[:: space.patches] for name, rows in by_row.items()}


def place_of(space: Space, output: Output) -> Places:
    return places.locate(space, (), _stated(space, output))


class Element(NamedTuple):
    """That of a point in each case: where it starts along each axis, and its widths, each [cases, 1]."""

    corner: Places
    widths: list[Tensor]


def element_of(space: Space, output: Output) -> Element:
    with torch.no_grad():
        place = place_of(space, output)
        rows, along = places.rows_of(space, place)[:, 0], points.off_holes(space, place.along)
    starts, widths = [], []
    for edges, x in zip((edges[rows] for edges in space.breakpoints), along):
        index = torch.searchsorted(edges.detach()[:, 1:-1].contiguous(), x.contiguous(), right=True)
        starts.append(edges.gather(1, index))
        widths.append(edges.gather(1, index + 1) - starts[-1])
    return Element(Places(starts, place.patch), widths)


def span(space: Space, element: Element) -> Tensor:
    """The largest share of an axis that an element covers, [cases]."""
    return torch.cat([width / length for width, length in zip(element.widths, space.problem.box.lengths)], 1).amax(1)


def over_an_element(output: Output, element: Element, space: Space, coefficients: Tensor) -> Tensor:
    """A point's formula, [cases, places, 1]. Two solutions are compared so, since they may cross at the point."""
    shares = torch.cartesian_prod(*[as_tensor(WITHIN, space.device)] * space.dimension).view(-1, space.dimension)
    starts, patch = element.corner
    along = [start + width * share for start, width, share in zip(starts, element.widths, shares.T)]
    within = Places(along, None if patch is None else patch.expand_as(along[0]))
    return places.formulas_at(space, coefficients, within, [output.formula])


def squared_misfit(output: Output, coarse: Space, own: Tensor, fine: Space, other: Tensor) -> Tensor:
    """How far two solutions differ around a point, relative to its formula's size: [batch]."""
    element = element_of(coarse, output)
    ours, theirs = over_an_element(output, element, coarse, own), over_an_element(output, element, fine, other)
    with torch.no_grad():  # where the formula is near 0, its mean over the domain is the measure
        typical = rough_mean(coarse, own, output.formula, torch.square)
        size = theirs.square().amax((1, 2)).maximum(typical)
    return (ours - theirs).square().mean((1, 2)) / size.clamp_min(1e-300)


def rough_mean(space: Space, coefficients: Tensor, formula: Expr, size: Callable[[Tensor], Tensor]) -> Tensor:
    """The mean over the mesh of a formula's `size`, from the elements' centres: [batch]."""
    grid = Grid.gauss(space, 1)
    (values,) = grid.read([space.problem.box.masked(formula)], coefficients)
    return grid.totals(as_given, size(values))[0] / (space.patches * math.prod(space.problem.box.lengths))


def _value(space: Space, coefficients: Tensor, output: Output) -> Tensor:
    formulas = [output.formula, space.form.law.unknown[0]]
    value, unknown = places.formulas_at(space, coefficients, place_of(space, output), formulas)[:, 0].unbind(-1)
    if unknown.isnan().any():
        rim = "; if it is meant on a mesh's curve, raise the mesh's order" if space.problem.geometry.shape else ""
        raise InputError(f"its point lies in a hole, outside the domain: move it{rim}")
    return value


def _instant(space: Space, output: Output) -> Rule:
    (time,), lines = _stated(space, output).values(), space.problem.box.lines[-1]
    if not ((time >= lines[0]) & (time <= lines[-1] + 1e-9 * (lines[-1] - lines[0]))).all():
        raise InputError(f"its time lies outside the domain: keep it from {lines[0]:g} to {lines[-1]:g}")
    return Rule.at(space.knots[-1], points.up_to(space.problem.box, space.by_row(time)))


@owned
def _sides(box: Box, names: tuple[str, ...]) -> list[Side]:
    return [side for side in box.sides() if set(side.names) & set(names)]


def _integral(space: Space, coefficients: Tensor, output: Output) -> Tensor:
    box, u = space.problem.box, Splines(space, coefficients)
    grid = resolving_grid(space, Integrands(space.problem.output_survey.refined(space.cases.values)), extra=1)
    grid = grid.replaced(box.spatial, _instant(space, output)) if output.at else grid
    if not output.sides:
        return grid.totals(_inside, u, output.formula)[0]
    parts = [grid.side(side).totals(_on_a_side, u, output.formula, side)[0] for side in _sides(box, output.sides)]
    return torch.stack(parts).sum(0)


def _inside(at: Pointwise, u: Derivatives, formula: Expr) -> list[Entry]:
    return [times(entry(at.field_of(u), at.form.box.masked(formula)), at.metric.volume)]


def _on_a_side(at: Pointwise, u: Derivatives, formula: Expr, side: Side) -> list[Entry]:
    return [at.covered(side, times(entry(at.field_of(u), side.only(formula)), at.area(side.axis)))]


def _direct_flux(at: Pointwise, u: Derivatives, condition: Condition) -> terms.Tests:
    """The outward flux from the gradient."""
    side = condition.side
    flux = times(terms.flux_across(at, at.field_of(u), side.axis, condition.component), float(side.direction))
    return terms.plain(at, condition.component, at.covered(side, flux))


def _counts(condition: Condition, output: Output) -> bool:
    return any(name in output.sides for name in condition.side.names)


def _flux(system: System, coefficients: Tensor, output: Output) -> Tensor:
    """Where the flux is stated, its integral. Where the value is, the weak residual, which converges twice as fast."""
    space, form, u = system.space, system.form, Splines(system.space, coefficients)
    moments = space.zeros()  # the flux against each basis function
    for condition in form.neumann:
        if _counts(condition, output) and condition.value != 0:
            moments = moments + system.side(condition).tested(terms.side_flux, condition, condition.value, u)
    fixed = [(c, held.mask) for c, held in zip(form.dirichlet, space.numbering.held)]
    if ours := [mask for condition, mask in fixed if _counts(condition, output)]:
        # The basis functions in a corner also feel the flux through the next side. Each side has its own estimate
        # of that from the gradient, and they share what is left over equally, so that the fluxes balance.
        reaction = -system.residual(coefficients)
        for condition, _ in fixed:
            direct = system.side(condition).tested(_direct_flux, u, condition)
            reaction = reaction - direct
            moments = moments + direct if _counts(condition, output) else moments
        own, meeting = (space.numbering.joined(sum(masks, space.zeros())) for masks in (ours, [m for _, m in fixed]))
        moments = moments + reaction * own / meeting.clamp_min(1)
    if not output.at:
        return space.flat(moments).sum(1)
    # The flux as a polynomial on each time element, which has these moments.
    by_element = moments.flatten(1, -3).sum((1, 3)).unflatten(1, (-1, space.degree + 1))
    history = by_element @ _inverse_mass(space.degree, space.device) / space.knots[-1].widths[..., None]
    return space.flat(space.bases[-1].sample(_instant(space, output)).evaluate(history.flatten(1), 0)).sum(1)


@constant
def _inverse_mass(degree: int, device: torch.device) -> Tensor:
    """Of Bernstein's basis on [0, 1]."""
    ranks = range(degree + 1)
    rows = [[math.comb(degree, i) * math.comb(degree, j) / math.comb(2 * degree, i + j) for j in ranks] for i in ranks]
    return ((2 * degree + 1) * torch.linalg.inv(torch.tensor(rows, dtype=torch.float64, device="cpu"))).to(device)
