"""A run's settings, the trained model, its folder and its test table. Needs no Lightning."""

from .folder import load
from .model import Model
from .settings import Settings

__all__ = ["Model", "Settings", "load"]
