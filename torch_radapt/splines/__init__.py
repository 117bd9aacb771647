"""Knot vectors, B-spline bases and quadrature on one axis. Knows nothing of PDEs."""

from .basis import BSplineBasis
from .knots import KnotVector
from .quadrature import Rule
from .sample import Sample

__all__ = ["BSplineBasis", "KnotVector", "Rule", "Sample"]
