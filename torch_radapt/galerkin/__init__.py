"""Spaces, assembly, the solve, estimators and error norms. Knows nothing of networks."""

from .assembly import Assembly
from .solution import Solution, solve
from .space import Space

__all__ = ["Assembly", "Solution", "Space", "solve"]
