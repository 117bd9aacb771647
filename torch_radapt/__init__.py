"""Learned B-spline meshes for solving one PDE many times."""

from typing import TYPE_CHECKING, Any

from .errors import AccuracyWarning, InputError, SolveError
from .galerkin import Solution, solve
from .meshes import optimize_mesh
from .problems import Problem
from .runs import Model, load

if TYPE_CHECKING:
    from .training import CaseData, MeshLearner, train

__all__ = [
    "AccuracyWarning",
    "CaseData",
    "InputError",
    "MeshLearner",
    "Model",
    "Problem",
    "Solution",
    "SolveError",
    "load",
    "optimize_mesh",
    "solve",
    "train",
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, and solving does not need it.
    if name in ("CaseData", "MeshLearner", "train"):
        from . import training

        return getattr(training, name)
    raise AttributeError(f"module 'torch_radapt' has no attribute '{name}'")
