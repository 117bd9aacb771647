from .galerkin import solve
from .problems import Problem
