"""The Galerkin solution of a batch of cases, and `solve`."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..problems import Cases, Problem
from ..problems.cases import At
from ..problems.checks import describe
from . import enrichment, points
from .assembly import Assembly
from .mesh import element_counts, uniform_breakpoints
from .norms import exact_error, gradient, relative, root, squared_norm
from .reference import reference_error
from .solver import check_resonance, solve_system
from .space import Space, check_degree

ASSEMBLIES = (Assembly(), Assembly(compiled=True))
TRUSTED = 0.2  # above this estimated error, the richer solution is often no better


class Solution:
    """u_h for each case. What costs more than the solve is computed when first asked for.

    `coefficients` is [batch, n₁, n₂, ...]; with `knots` and `degree` it is what SciPy's splines take.
    """

    def __init__(self, space: Space, assembly: Assembly | None = None) -> None:
        self.space, self.problem, self.degree = space, space.problem, space.degree
        # A gradient in the mesh is the mark of an optimization, whose many steps repay compiling.
        moving = torch.is_grad_enabled() and any(knots.breakpoints.requires_grad for knots in space.knots)
        self.assembly = assembly or ASSEMBLIES[moving]
        self.system = self.assembly(space)
        self.coefficients, self._factorization = solve_system(self.system)
        self._tracked = torch.is_grad_enabled()

    def __len__(self) -> int:
        return self.space.batch

    @property
    def parameters(self) -> dict[str, Tensor]:
        """[batch] for each name."""
        return self.space.cases.values

    @property
    def breakpoints(self) -> tuple[Tensor, ...]:
        """[batch, N + 1] for each axis."""
        return tuple(knots.breakpoints for knots in self.space.knots)

    @property
    def knots(self) -> tuple[Tensor, ...]:
        """The open knot vectors, [batch, n + degree + 1] for each axis."""
        return tuple(knots.knots for knots in self.space.knots)

    @property
    def elements(self) -> int:
        """Per direction; the most, if the axes differ."""
        return max(self.space.elements)

    @property
    def unknowns(self) -> int:
        """The coefficients that no Dirichlet side or hole fixes; the most, if the cases differ."""
        return int(self.space.masks[0].flatten(1).sum(1).max())

    @cached_property
    def squared_indicators(self) -> Tensor:
        """η_E², [batch, N₁, N₂, ...]."""
        with torch.set_grad_enabled(self._tracked):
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
        return root(self._truth[1] if self._truth else squared_norm(grid, gradient(grid, self.coefficients)))

    @cached_property
    def _truth(self) -> tuple[Tensor, Tensor] | None:
        if self.problem.form.exact is not None:
            with torch.set_grad_enabled(self._tracked):
                return exact_error(self.space, self.coefficients)
        return reference_error(self.system, self.coefficients) if self.problem.has_reference else None

    @cached_property
    def estimated_error(self) -> Tensor:
        """An estimate of `error` that needs no exact solution, [batch]. Carries no gradient."""
        estimate = enrichment.estimated_error(self.space, self.coefficients, self.assembly)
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
        """u_h at points, [batch, points]; NaN inside holes.

        Give [points] or [batch, points] for each axis of the domain; or, by name, physical coordinates.
        """
        return points.values(self.space, self.coefficients, points.locate(self.space, coordinates, named))

    def gradient(self, *coordinates: Any, **named: Any) -> Tensor:
        """∇u_h in physical space at such points, [batch, points, dimension]."""
        return points.gradient(self.space, self.coefficients, points.locate(self.space, coordinates, named))

    def checked(self) -> "Solution":
        """Itself, after a warning if the system is near a resonance."""
        if self.space.cases.indefinite:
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
