"""Training with Lightning, which only this package imports."""

from .data import CaseData
from .module import MeshLearner
from .run import train

__all__ = ["CaseData", "MeshLearner", "train"]
