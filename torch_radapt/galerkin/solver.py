"""Solving a system by the cheapest factorization that proves accurate, differentiably."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, SolveError, warn
from ..linalg import Diagonalized, Factorization, FactorizedSolve, StencilFactorization
from ..linalg.diagonalized import BandModes
from ..problems.checks import check_cases, describe
from .assembly import AnySystem
from .mesh import require_memory

ACCURATE = 1e-8  # the relative size of a refinement step below which a solution is accepted
FEW_UNKNOWNS = 100  # below this, the band factorization is the cheaper one
MOST_REFINEMENTS = 8
RESONANCE = 500  # the amplification, about 1 / (relative distance to an eigenvalue), that gets a warning


def solve_system(system: AnySystem) -> tuple[Tensor, Factorization]:
    """The coefficients U [batch, n₁, n₂, ...], Dirichlet values included, and K's factorization."""
    if not (system.load.detach().sum() + system.lifting.detach().sum()).isfinite():
        check_cases(system.space.form, system.space.cases.values, system.space.device, with_source=True)
        part = "source or the Neumann data" if system.lifting.isfinite().all() else "Dirichlet data"
        case = int((system.load + system.lifting).flatten(1).isfinite().all(1).long().argmin())
        raise InputError(f"the {part} are not finite{describe(system.space.cases.values, case)}: check the formulas")
    space = system.space
    if fast := _diagonalized(system):
        # Refinement mends the solution but not the adjoint, so a gradient needs a better start.
        coefficients, change = _converged(system, fast, 1e-6 if system.load.requires_grad else 0.05)
        if change.max() <= ACCURATE:
            return coefficients, fast
    require_memory(space.problem, space.shape, space.degree, space.batch, banded=True)
    with torch.no_grad():
        stencil = system.operator.stencil()
        factorization = StencilFactorization(stencil, space.masks[0], space.degree, space.form.symmetric)
    coefficients, change = _converged(system, factorization, math.inf)
    if not change.max() <= ACCURATE * 100:
        where = describe(space.cases.values, int(change.nan_to_num(torch.inf).argmax()))
        message = f"the system is singular to rounding{where}: check the coefficients, and the thinnest elements"
        if not change.max() <= 1e-2:
            raise SolveError(message)
        warn(message)
    return coefficients, factorization


def _converged(system: AnySystem, factorization: Factorization, hopeless: float) -> tuple[Tensor, Tensor]:
    """Solve and refine, until a step is small enough, or else `hopeless`ly large."""
    coefficients, change = _refined(system, system.operator.apply, factorization, _first(system, factorization))
    for _ in range(MOST_REFINEMENTS):
        if not ACCURATE < change.max() < hopeless:
            break
        coefficients, change = _refined(system, system.operator.careful_apply, factorization, coefficients.detach())
    return coefficients, change


@torch.no_grad()
def _diagonalized(system: AnySystem) -> Diagonalized | None:
    operator: Any = system.operator
    space = system.space
    if not operator.separated or not operator.separated.stiff or math.prod(space.shape) < FEW_UNKNOWNS:
        return None
    fixed = {(condition.side.axis, condition.side.direction) for condition in space.form.dirichlet}
    free = [slice(int((axis, -1) in fixed), size - ((axis, 1) in fixed)) for axis, size in enumerate(space.shape)]
    if any(kept.stop - kept.start < 2 for kept in free):
        return None
    modes = BandModes if space.cases.indefinite else operator.modes
    try:
        return Diagonalized(operator.bands, operator.separated.stiff, free, space.form.symmetric, modes)
    except (torch.linalg.LinAlgError, SolveError):
        return None


@torch.no_grad()
def _first(system: AnySystem, factorization: Factorization) -> Tensor:
    if all(condition.value == 0 for condition in system.space.form.dirichlet):
        return factorization.solve(system.load)
    return factorization.solve(system.load - system.operator.apply(system.lifting))


def _refined(
    system: AnySystem, apply: Callable[[Tensor], Tensor], factorization: Factorization, guess: Tensor
) -> tuple[Tensor, Tensor]:
    """One step of iterative refinement, which carries the gradient; and its relative size for each case."""
    start = torch.where(system.space.masks[0], guess, system.lifting)
    step = FactorizedSolve.apply(system.load - apply(start), factorization)
    size, whole = (part.detach().flatten(1).abs().amax(1) for part in (step, start))
    return start + step, size / whole.clamp_min(1e-300)


@torch.no_grad()
def check_resonance(system: AnySystem, factorization: Factorization, coefficients: Tensor) -> None:
    """Two steps of inverse iteration tell how near a negative reaction is to an eigenvalue of the operator."""
    grid, form = system.grid, system.space.form
    weight = grid.times(form.volume, (-grid.scope(form.reaction)).clamp_min(0))
    sizes = []
    for step in range(3):
        values = grid.evaluate(coefficients, form.orders())
        sizes.append(grid.integrate_elements(weight * values.square()).flatten(1).sum(1))
        if step < 2:
            coefficients = factorization.solve(grid.integrate(weight * values, form.orders()))
    amplification = (sizes[2] / sizes[1]).sqrt().nan_to_num(0)
    if amplification.max() > RESONANCE:
        where = describe(system.space.cases.values, int(amplification.argmax()))
        warn(f"the system is nearly singular{where} (a resonance): do not trust the solution; move the parameters")
