"""One case of a solution on a lattice through its elements, for pictures and files."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from ..galerkin import Solution, Space, points
from ..problems.form import Orders

CHUNK = 50_000  # points


@dataclass(frozen=True)
class Case:
    solution: Solution
    index: int = 0

    @property
    def title(self) -> str:
        values = [f"{name} = {float(column[self.index]):.4g}" for name, column in self.solution.parameters.items()]
        return ", ".join(
            [self.solution.problem.name, *values, f"p = {self.solution.degree}", f"N = {self.solution.elements}"]
        )

    def breakpoints(self, axis: int) -> np.ndarray:
        return self.solution.breakpoints[axis][self.index].numpy(force=True)

    def greville(self, axis: int) -> np.ndarray:
        return self.solution.space.knots[axis].greville[self.index].numpy(force=True)

    def subdivided(self, axis: int, parts: int) -> np.ndarray:
        """The breakpoints, with each element cut into equal parts."""
        edges = self.breakpoints(axis)
        return np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)

    def values(self, lines: list[np.ndarray], orders: Orders | None = None) -> np.ndarray:
        """u_h, or a derivative along the box's axes, on the lattice of `lines`; NaN in holes."""
        return self._on(lines, lambda space, u, at: points.values(space, u, at, orders)[..., None])[..., 0]

    def gradient(self, lines: list[np.ndarray]) -> np.ndarray:
        return self._on(lines, points.gradient)

    def formulas(self, lines: list[np.ndarray], formulas: list[Expr]) -> np.ndarray:
        return self._on(lines, lambda space, _, at: points.formulas_at(space, at, formulas))

    def positions(self, lines: list[np.ndarray]) -> np.ndarray:
        """Physical coordinates, [n₁, n₂, ..., dimension]."""
        return self.formulas(lines, list(self.solution.problem.geometry.positions.values()))

    @torch.no_grad()
    def _on(self, lines: list[np.ndarray], function: Callable[[Space, Tensor, points.Points], Tensor]) -> np.ndarray:
        rows = slice(self.index, self.index + 1)
        space, coefficients = self.solution.space[rows], self.solution.coefficients[rows]
        lattice = coefficients.new_tensor(np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), 1, -1)))
        result = torch.cat([function(space, coefficients, part.unbind())[0] for part in lattice.split(CHUNK, 2)])
        return result.numpy(force=True).reshape(*map(len, lines), -1)
