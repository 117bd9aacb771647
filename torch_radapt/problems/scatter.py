"""Formulas at scattered points of the box, to learn what SymPy cannot tell about them."""

from collections.abc import Iterable, Mapping

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from .box import Box
from .evaluation import Scope

COUNT = 2000


class Scatter:
    def __init__(self, box: Box, probes: Mapping[str, Tensor]) -> None:
        random, points, nudged = np.random.RandomState(0), {}, {}
        for name, lines, inset in zip(box.names, box.lines, box.insets):
            # A fifth of the points crowd toward the blocks' ends, where layers hide.
            shares = np.where(random.rand(COUNT) < 0.2, 10 ** random.uniform(-7, 0, COUNT), random.rand(COUNT))
            shares = np.where(random.rand(COUNT) < 0.5, shares, 1 - shares) + random.randint(len(lines) - 1, size=COUNT)
            points[name] = torch.from_numpy(np.interp(shares, np.arange(len(lines)), lines))[:, None]
            nudged[name] = points[name] + 7 * inset
        cases = {name: column[:8] for name, column in probes.items()}
        self._scopes = [Scope(cases | variables, torch.device("cpu")) for variables in (points, nudged)]

    def sign(self, formula: Expr) -> int:
        return -1 if self._scopes[0](formula).nanmedian() < 0 else 1

    def all_finite(self, formulas: Iterable[Expr]) -> bool:
        return all(bool(self._scopes[0](formula).isfinite().all()) for formula in formulas)

    def is_noise(self, formula: Expr) -> bool:
        """Whether terms cancel and leave only rounding, as in the Laplacian of a harmonic function.

        No quadrature could resolve that. It shows in values that change wholly when the points move by a rounding.
        """
        values, moved = (scope(formula).nan_to_num(0, 0, 0) for scope in self._scopes)
        size = values.abs() + moved.abs()
        erratic = (values - moved).abs() > 1e-3 * size
        if erratic.sum() <= 0.1 * (size > 0).sum():
            return False
        return bool(size[~erratic].sum() <= 100 * size[erratic].sum())
