"""A steady nonlinear problem, for a batch of cases, without a graph and without settings.

Where damped steps are not enough, the solution is followed from a problem with an added viscosity. Where a source may
make the unknown grow, there may be several solutions; without a guess, `settling` then finds the physical one.
"""

import torch
from torch import Tensor

from ...errors import warn
from ...problems.checks.refusals import describe
from .continuation import Continuation
from .factorizations import band_factorization
from .interpolation import Interpolation
from .settling import growth_rate, settled
from .stepping import Easing, Stepper

FIRST_VISCOSITY, RATIO = 0.05, 4.0  # as a share of the operator's size; and by which it falls
DOMINATED = 40  # the ratio of advection or reaction to diffusion from which the viscosity is added at once
LEAST_OF_STIFFNESS, LEAST_OF_SIZE = 0.3, 1e-4  # below the larger of these, the viscosity drops to 0
CONSTANT_GUESSES = [10 ** (power / 2) for power in range(-4, 10)]
ON_THE_WAY = (0.25, 0.5, 0.75, 1.0)  # shares of the way from the start to a solution, at which growth is looked for


def solve_steady(stepper: Stepper, start: Tensor | None) -> tuple[Tensor, Tensor]:
    """The coefficients, and which cases failed."""
    informed = start is not None or stepper.form.guesses is not None
    start = stepper.held(first_iterate(stepper) if start is None else start)
    if informed or not stepper.form.may_grow:
        return _followed(stepper, start, informed)
    plain = None
    if not (growing := growth_rate(stepper, start) > 0).any():
        plain = found, growing = _followed(stepper, start, informed)
        for share in ON_THE_WAY:
            growing = growing | (growth_rate(stepper, start.lerp(found, share)) > 0)
        if not growing.any():
            return plain
    result, at_rest, unstable = settled(stepper, start)
    _warn_of(stepper, at_rest & unstable, "the solution is unstable{}, so a history may not settle to it")
    if at_rest.all():
        return result, ~at_rest
    found, failed = plain or _followed(stepper, start, informed)
    _warn_of(stepper, ~at_rest & ~failed, "a history did not settle{}, so the solution may not be the physical one")
    return stepper.pick(at_rest, result, found), ~at_rest & failed


def _warn_of(stepper: Stepper, cases: Tensor, message: str) -> None:
    if not stepper.space.cases.training and cases.any():
        where = describe(stepper.space.cases.values, int(cases.long().argmax()))
        warn(f"{message.format(where)}: choose a solution with guess, or solve in time")


def _followed(stepper: Stepper, start: Tensor, informed: bool) -> tuple[Tensor, Tensor]:
    """What fails from our own start is tried from 0. Dirichlet data that are spread may make an exponential huge."""
    found, failed = _continued(stepper, start, informed)
    if informed or not failed.any():
        return found, failed
    again, lost = _continued(stepper, stepper.pick(failed, stepper.held(0 * start), found), informed=True)
    return stepper.pick(failed & ~lost, again, found), failed & lost


def _continued(stepper: Stepper, start: Tensor, informed: bool) -> tuple[Tensor, Tensor]:
    """An `informed` start is tried without viscosity, however weak the diffusion."""
    stiffness, size = stepper.scales(start)

    def viscous(viscosity: Tensor) -> Easing:
        terms = stepper.diagonal(stepper.slopes, viscosity)
        if stepper.form.dirichlet:
            return Easing(terms)
        # A step in pseudo-time, where nothing else may hold the solution.
        return Easing(terms, in_the_tangent=stepper.mass(viscosity / stepper.length**2))

    least = torch.maximum(LEAST_OF_STIFFNESS * stiffness, LEAST_OF_SIZE * size)
    eased = (size > DOMINATED * stiffness) & (not informed)
    return Continuation(FIRST_VISCOSITY * size, least, eased, RATIO).follow(stepper, start, viscous)


def guessed(stepper: Stepper) -> Tensor | None:
    space, guesses = stepper.space, stepper.form.guesses
    if guesses is None:
        return None
    interpolation = Interpolation(space)
    values = interpolation.of(list(map(interpolation.grid.scope, guesses)))
    return space.numbering.joined(values) / space.numbering.joined(torch.ones_like(values))


def first_iterate(stepper: Stepper) -> Tensor:
    """The guess; else the Dirichlet data spread smoothly; else the constant that balances best."""
    space, system = stepper.space, stepper.system
    if (guess := guessed(stepper)) is not None:
        return guess
    if stepper.form.dirichlet:
        factors = band_factorization(space, stepper.laplacian(with_mass=False), symmetric=True, pivoting=False)
        return -factors.solve(system.applied(system.lifting, stepper.diagonal(stepper.slopes, stepper.inside), False))
    sums = [space.flat(system.residual(space.zeros() + level)).sum(1) for level in CONSTANT_GUESSES]
    imbalance = torch.stack(sums).abs().nan_to_num(torch.inf)
    return space.zeros() + space.by_case(imbalance.new_tensor(CONSTANT_GUESSES)[imbalance.argmin(0)])
