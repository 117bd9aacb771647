"""The Galerkin solution of a batch of cases, and `solve`."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..constants import remembered
from ..errors import InputError, warn
from ..problems import Cases, Problem
from ..problems.cases import At
from ..problems.checks import describe
from ..problems.symbolic import State
from . import enrichment, points
from .assembly import Assembly
from .mesh import check_degree, element_counts, uniform_breakpoints
from .norms import exact_error, relative, root, squared_norm
from .outputs import output_values
from .reference import reference_error
from .solver import check_resonance, solve_system
from .space import Space
from .system import System

ASSEMBLIES = (Assembly(), Assembly(compiled=True))
TRUSTED = 0.2  # above this estimated error, the richer solution is often no better


class Solution:
    """u_h for each case. What costs more than the solve is computed when first asked for.

    `coefficients` is [batch, n₁, n₂, ...], then the components if there are several. With `knots` and `degree` it is
    what SciPy's splines take. `tolerance_met` [batch] is None unless a tolerance was asked for.
    """

    tolerance_met: Tensor | None = None

    def __init__(self, space: Space, assembly: Assembly | None = None) -> None:
        self.space, self.problem, self.degree = space, space.problem, space.degree
        # A gradient in the mesh is the mark of an optimization, whose many steps repay compiling.
        moving = torch.is_grad_enabled() and any(points.requires_grad for points in space.breakpoints)
        self.assembly, self.tracked = assembly or ASSEMBLIES[moving], torch.is_grad_enabled()
        self.coefficients, self._factorization, self.failed = solve_system(self.system)

    def __len__(self) -> int:
        return self.space.batch

    def __repr__(self) -> str:
        return (
            f"Solution({self.problem.name}: {len(self)} case(s), degree {self.degree}, "
            f"{' × '.join(map(str, self.space.elements))} {'warped ' * bool(self.space.warp)}elements, "
            f"{self.unknowns} unknowns, {self.system.name} system)"
        )

    @remembered
    def system(self) -> System:
        return self.assembly(self.space)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """[batch] for each name."""
        return self.space.cases.values

    @property
    def breakpoints(self) -> tuple[Tensor, ...]:
        """[batch, N + 1] for each axis."""
        return tuple(self.space.breakpoints)

    @property
    def warp(self) -> Tensor | None:
        """The control points of the warp, [batch, n₁, n₂, ..., dimension], or None."""
        return self.space.warp and self.space.warp.control_points

    @property
    def knots(self) -> tuple[Tensor, ...]:
        """[batch, n + degree + 1] for each axis. They are open, but go on past a smooth periodic seam."""
        return tuple(knots.knots for knots in self.space.knots)

    @property
    def elements(self) -> int:
        """Per direction; the most, if the axes differ."""
        return max(self.space.elements)

    @property
    def unknowns(self) -> int:
        """The coefficients that no Dirichlet side or hole fixes; the most, if the cases differ."""
        return self.space.numbering.unknowns

    @remembered
    def squared_indicators(self) -> Tensor:
        """η_E², [batch, N₁, N₂, ...]."""
        return self.system.squared_indicators(self.coefficients)

    @property
    def indicators(self) -> Tensor:
        """η_E, [batch, N₁, N₂, ...]; their squares sum to η²."""
        return root(self.squared_indicators)

    @property
    def estimator(self) -> Tensor:
        """The residual estimator η, [batch]."""
        return root(self.squared_indicators.flatten(1).sum(1))

    @property
    def error(self) -> Tensor | None:
        """The relative H1-seminorm error, [batch]; None without an exact solution or a reference."""
        return None if self._truth is None else relative(*self._truth)

    @property
    def norm(self) -> Tensor:
        """The seminorm that errors are relative to: the true solution's if that is known, else u_h's."""
        grid = self.system.grid
        return root(self._truth[1] if self._truth else squared_norm(grid, grid.field(self.coefficients)))

    @remembered
    def _truth(self) -> tuple[Tensor, Tensor] | None:
        if self.problem.form.exact is not None:
            return exact_error(self.space, self.coefficients)
        return reference_error(self.system, self.coefficients) if self.problem.has_reference else None

    @cached_property
    def _estimates(self) -> tuple[Tensor, dict[str, Tensor]]:
        return enrichment.estimate(self.space, self.coefficients, self.assembly)

    @remembered
    def outputs(self) -> dict[str, Tensor]:
        """[batch] for each of the problem's outputs. One that has no limit is NaN, with a warning."""
        values = output_values(self.system, self.coefficients)
        for output in self.problem.outputs:
            if (singular := enrichment.diverges(self.space, output)).any():
                warn(
                    f"outputs.{output.name} has no limit{describe(self.parameters, int(singular.long().argmax()))}: "
                    "it grows with the mesh at a singular corner; round the corner, or take the output away from it"
                )
                values[output.name] = values[output.name].masked_fill(singular, math.nan)
        return values

    @cached_property
    def output_errors(self) -> dict[str, Tensor]:
        """An estimate of each output's absolute error, [batch]. Carries no gradient."""
        if self.outputs:
            self.estimated_error  # noqa: B018, for its warning
        return {name: (value.detach() - self._estimates[1][name]).abs() for name, value in self.outputs.items()}

    @cached_property
    def estimated_error(self) -> Tensor:
        """An estimate of `error` that needs no exact solution, [batch]. Carries no gradient."""
        estimate = self._estimates[0]
        if not estimate.max() <= TRUSTED:
            where = describe(self.parameters, int(estimate.argmax()))
            warn(
                f"{self.elements} elements do not resolve the solution{where}, so estimated_error "
                f"({estimate.max():.2g}) cannot be trusted: use more"
                + ", or move away from a nearly singular system (a resonance)"
                * self.space.cases.indefinite
            )
        return estimate

    def __call__(self, *coordinates: Any, **named: Any) -> Tensor:
        """u_h at points, [batch, points], then the components if there are several; NaN inside holes.

        Give [points] or [batch, points] for each axis of the domain; or, by name, physical coordinates.
        """
        law = self.problem.form.law
        return self._at(law.unknown, coordinates, named).view(len(self), -1, *law.shape)

    def gradient(self, *coordinates: Any, **named: Any) -> Tensor:
        """∇u_h in physical space at such points, shaped as the values and then by the space coordinates."""
        law = self.problem.form.law
        states = [State.of(u.component, direction) for u in law.unknown for direction in range(law.spatial)]
        return self._at(states, coordinates, named).view(len(self), -1, *law.shape, law.spatial)

    def field(self, formula: Any, /, *coordinates: Any, **named: Any) -> Tensor:
        """A formula in the unknown, its derivatives and the problem's names at such points, [batch, points]."""
        return self._at([self.problem.names.read(formula, "field", state=True)], coordinates, named)[..., 0]

    def _at(self, formulas: Any, coordinates: Any, named: Any) -> Tensor:
        return points.formulas_at(
            self.space, self.coefficients, points.locate(self.space, coordinates, named), formulas
        )

    def checked(self) -> "Solution":
        """Itself, after a warning if the system is near a resonance."""
        if self.space.cases.indefinite and self._factorization:
            check_resonance(self.system, self._factorization, self.coefficients)
        return self


def solve(
    problem: Problem | str,
    at: At = None,
    *,
    degree: int = 3,
    elements: int | tuple[int, ...] | None = None,
    breakpoints: Any = None,
    continuity: int | None = None,
) -> Solution:
    """Solve on the uniform mesh of `elements` per direction, or on `breakpoints` for each axis.

    Breakpoints are [N + 1] or [batch, N + 1], and hold the domain's ends and interfaces, which stay fixed.
    Gradients reach the other breakpoints and the values in `at`.
    """
    problem, degree = Problem.load(problem), check_degree(degree)
    if (elements is None) == (breakpoints is None):
        raise InputError("give either elements or breakpoints")
    if breakpoints is None:
        cases = Cases.of(problem, at)
        counts = element_counts(problem, elements, degree, len(cases))
        breakpoints = uniform_breakpoints(problem, counts, cases.table.device)
    else:
        listed = isinstance(breakpoints, list | tuple) and all(hasattr(part, "__len__") for part in breakpoints)
        breakpoints = (
            breakpoints if listed or problem.dimension > 1 and getattr(breakpoints, "ndim", 0) > 1 else [breakpoints]
        )
        devices = [part.device for part in breakpoints if isinstance(part, Tensor) and part.device.type != "cpu"]
        cases = Cases.of(problem, at, devices[0] if devices else None)
    return Solution(Space(cases, breakpoints, degree, continuity)).checked()
