"""One damped step of Newton's method, for a batch of cases and without a graph. Arrays of a number a case are [cases].

A step is shortened until the next correction shrinks (Deuflhard's natural monotonicity test), and crosses no pole.
At kinks and roots that test may pass no step. There the step ends where the residual no longer pushes along it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from sympy import S
from torch import Tensor

from ...constants import cached
from ...errors import SolveError
from ...formulas.symbolic import State
from ...linalg import Factorization
from .factorizations import band_factorization
from .system import Added, System

# Relative sizes: of the last correction, and of the error that is then thought to be left.
CONVERGED, NEGLIGIBLE = 1e-7, 1e-13
STALLED = 0.25  # a correction that is this share of the one before has reached the rounding, or a singular tangent
BALANCED = 1e-5  # of the first residual, which a rough problem's must reach when its corrections stall
MOST_HALVINGS, MOST_SECANTS = 9, 14
FLAT, LEAST_SHARE = 0.3, 0.02  # of the push at the start of a step, at which a search ends; and of a bracket
LEAST_SHIFT = 1e-12  # of the operator's size, added to a tangent that is exactly singular
DIP = 0.05  # how far what must be positive may fall below 0, as a share of its largest value


class Easing(NamedTuple):
    """Linear terms that make a problem easier. With an `anchor`, they act on the distance from it."""

    terms: Added
    anchor: Tensor | None = None
    in_the_tangent: Added = {}  # only there


NO_EASING = Easing({})


class Step(NamedTuple):
    iterate: Tensor
    before: Tensor  # the relative size of the correction at the start
    after: Tensor  # and at the end; NaN if no step helps
    converged: Tensor
    factorization: Factorization


class Stepper:
    def __init__(self, system: System) -> None:
        self.system, self.space, self.form = system, system.space, system.form
        self.values = self.form.law.unknown
        self.slopes = [State.of(u.component, i) for u in self.values for i in range(self.form.box.spatial)]
        self._last: tuple[Tensor, Easing, Tensor] | None = None  # an iterate, its easing and its residual
        self._first_residual: Tensor | None = None
        self._flat = self.space.flat

    def pick(self, chosen: Tensor, one: Tensor | float, other: Tensor | float) -> Tensor:
        return torch.where(self.space.by_case(chosen), one, other)

    def diagonal(self, states: list[State], factor: Tensor) -> Added:
        """The terms factor state(v) state(u), for a factor of each case or at each point."""
        factor = self.space.on_grid(factor) if factor.ndim == 1 else factor
        return {(state, state): factor for state in states}

    def mass(self, factor: Tensor) -> Added:
        """factor u v, outside the holes."""
        return self.diagonal(self.values, self.inside * self.space.on_grid(factor))

    def held(self, coefficients: Tensor) -> Tensor:
        """With the Dirichlet values."""
        return torch.where(self.space.numbering.free, coefficients, self.system.lifting)

    @cached
    def inside(self) -> Tensor:
        """1 at the grid's points, but 0 in holes."""
        return self.system.grid.scope(self.form.box.masked(S.One))

    @cached
    def length(self) -> Tensor:
        """The domain's extent in space."""
        positions = list(self.form.geometry.positions.values())[: self.form.box.spatial]
        places = torch.stack(list(map(self._flat, self.system.grid.read(positions, self.system.lifting))))
        return (places.amax(2) - places.amin(2)).amax(0)

    def scales(self, current: Tensor) -> tuple[Tensor, Tensor]:
        """The mean stiffness, and the diffusion that would match the largest term of advection or reaction."""
        time = self.form.box.spatial
        steady = {
            pair: f for pair, f in self.form.tangent.items() if time not in pair[0].directions + pair[1].directions
        }
        orders = {pair: len(pair[0].directions) + len(pair[1].directions) for pair in steady}
        lower = [pair for pair in steady if orders[pair] < 2]
        found = self.system.grid.read([self.form.stiffness, *(steady[pair] for pair in lower)], current)
        stiffness, *coefficients = (self._flat(values).nan_to_num(0, 0, 0) for values in found)
        size = stiffness = stiffness.mean(1).clamp_min(0)
        for pair, values in zip(lower, coefficients):
            reach = self.length if orders[pair] == 1 else (self.length / 3) ** 2
            size = size.maximum(values.abs().amax(1) * reach)
        return stiffness, torch.where(size > 0, size, 1.0)

    def laplacian(self, with_mass: bool) -> Tensor:
        added = self.diagonal(self.slopes, self.inside) | (self.mass(self.length**-2) if with_mass else {})
        return self.system.stencil(self.system.lifting, added, with_law=False)

    def factorized(self, current: Tensor, easing: Easing = NO_EASING) -> tuple[Factorization, Tensor]:
        """The tangent, and which cases have none: they get a stand-in, so that they do not spoil the others."""
        stencil = self.system.stencil(current, easing.terms | easing.in_the_tangent)
        singular = ~self._flat(stencil).sum(1).isfinite()
        if not singular.any():
            try:
                # No refinement checks these, so the faster ones without pivots must show that they lost no digits.
                factors = band_factorization(self.space, stencil, pivoting=False)
                return factors if factors.is_stable else band_factorization(self.space, stencil), singular
            except SolveError:
                pass  # a tangent is exactly singular, as that of u² u' is at 0; the damping will tell which
        shift = self.pick(singular, 1.0, LEAST_SHIFT) * self.space.by_case(self.scales(current)[1])
        stand_in = self.pick(singular, 0.0, stencil) + shift * self.laplacian(with_mass=True)
        return band_factorization(self.space, stand_in), singular

    def step(self, current: Tensor, easing: Easing, moving: Tensor, most_trials: int = MOST_HALVINGS) -> Step:
        """Cases that are not `moving` stay. A last, small correction is added."""
        factorization, singular = self.factorized(current, easing)
        poles = self.system.grid.read(self.form.denominators, current) if self.form.denominators else []

        def correction(trial: Tensor) -> tuple[Tensor, Tensor]:
            """And the residual. Both are NaN where the trial is not allowed."""
            residual = self._residual(trial, easing)
            allowed = self._flat(residual).sum(1).isfinite()
            if poles and trial is not current:
                for old, new in zip(poles, self.system.grid.read(self.form.denominators, trial)):
                    allowed = allowed & ~self._flat(old * new < 0).any(1)
            return self.pick(allowed, factorization.solve(self.pick(allowed, residual, 0.0)), torch.nan), residual

        step, residual = correction(current)
        size = self._relative_to(current, step)
        before = size(step)
        after, result, left = torch.where(moving, torch.nan, before), current, torch.zeros_like(step)
        for halvings in range(1 if self.form.is_rough else most_trials):
            share = 0.5 ** (halvings * (halvings + 3) / 4)
            trial = torch.add(current, step, alpha=share)
            further = correction(trial)[0]
            found = size(further)
            better = after.isnan() & (found <= (1 - share / 4) * before + CONVERGED)
            result, left = self.pick(better, trial, result), self.pick(better, further, left)
            if not (after := torch.where(better, found, after)).isnan().any():
                break
        else:
            if self.form.is_rough and most_trials > 1:
                trial, further = self._searched(current, step, residual, correction)
                result, after = (
                    self.pick(after.isnan(), trial, result),
                    torch.where(after.isnan(), size(further), after),
                )
        after = torch.where(singular & moving, torch.nan, after)
        converged = self._has_converged(before, after, residual)
        return Step(self.pick(converged, result + left, result), before, after, converged, factorization)

    def _has_converged(self, before: Tensor, after: Tensor, residual: Tensor) -> Tensor:
        stalled = after >= STALLED * before
        if self.form.is_rough:  # where a tangent is nearly infinite, corrections are small far from the solution
            imbalance = self._norms(torch.where(self.space.numbering.free, self.space.numbering.joined(residual), 0.0))
            if self._first_residual is None:
                self._first_residual = imbalance.maximum(self._norms(residual)).maximum(self._norms(self.system.load))
            stalled = stalled & ((imbalance <= BALANCED * self._first_residual) | (before < NEGLIGIBLE))
        return (after < CONVERGED) & (stalled | (after * after < NEGLIGIBLE * before) & (after < STALLED * before))

    def _searched(
        self, current: Tensor, step: Tensor, residual: Tensor, correction: Callable[[Tensor], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """The iterate along the step at which its push is about 0, by secants; and the correction there, or NaN.

        A steady problem's push is the residual's work, so a convex energy falls. In time it is the correction's.
        """

        def push(further: Tensor, residual: Tensor) -> Tensor:
            force = further if self.form.box.transient else residual + 0 * further
            return self._flat(force * step).sum(1)

        first = push(step, residual)
        low, high, at_low, at_high = 0 * first, 0 * first + 1, first, first * torch.nan
        share, done = high, ~(first > 0)
        result, left = current, step * torch.nan
        for _ in range(MOST_SECANTS):
            trial = current + self.space.by_case(share) * step
            further, residual = correction(trial)
            found = push(further, residual) / first
            taken = ~done & (found >= -FLAT)
            result, left = self.pick(taken, trial, result), self.pick(taken, further, left)
            if (done := done | taken & ((found <= FLAT) | (share == 1))).all():
                break
            low, at_low = torch.where(taken, share, low), torch.where(taken, found * first, at_low)
            high, at_high = torch.where(taken, high, share), torch.where(taken, at_high, found * first)
            secant = (at_low / (at_low - at_high)).nan_to_num(0.25)
            share = low + (high - low) * secant.clamp(torch.where(low > 0, 0.25, LEAST_SHARE), low * 0 + 0.75)
        return result, left

    def _residual(self, trial: Tensor, easing: Easing) -> Tensor:
        """A step's last trial is mostly where the next step starts."""
        if not (self._last and self._last[1] is easing and self._last[0].equal(trial)):
            if easing.anchor is None:
                residual = self.system.residual(trial, easing.terms)
            else:
                pull = self.system.applied(trial - easing.anchor, easing.terms, with_law=False)
                residual = self.system.residual(trial) - pull
            self._last = trial, easing, residual
        return self._last[2]

    def _relative_to(self, current: Tensor, step: Tensor) -> Callable[[Tensor], Tensor]:
        """The measure of corrections. Each time element is measured by the largest values up to it."""
        if not self.form.box.transient:
            scale = torch.maximum(self._norms(current), self._norms(step)).clamp_min(1e-300)
            return lambda correction: self._norms(correction) / scale

        def by_element(values: Tensor) -> Tensor:
            shape = (
                len(self.space.cases),
                -1,
                self.space.elements[-1],
                (self.space.degree + 1) * self.space.components,
            )
            return values.reshape(shape).abs().amax((1, 3))

        scales = torch.maximum(by_element(current), by_element(step)).cummax(1).values.clamp_min(1e-300)
        return lambda correction: (by_element(correction) / scales).amax(1)

    def is_admissible(self, current: Tensor) -> Tensor:
        """A root at which the diffusion is negative is no solution. Beside a front that starts at 0 it may dip."""
        sound = self._flat(current).isfinite().all(1)
        for values in self.system.grid.read(self.form.positive_in_a_solution, current):
            least, largest = self._flat(values).aminmax(dim=1)
            sound = sound & (least >= -DIP * largest)
        return sound

    def _norms(self, coefficients: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self._flat(coefficients), dim=1)
