"""pyMOR's reduced basis: POD of snapshots and Galerkin projection, with DEIM for a source that is not affine.

The full models are quartic splines from SciPy on fixed meshes, graded by hand. Errors are relative to those models.
"""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.basic import StationaryRBReductor
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

DEGREE, SNAPSHOTS = 4, 40


class Reduced(NamedTuple):
    query: Callable | None  # solves the first test case, and reconstructs the field
    offline: float  # seconds
    modes: int
    error: float  # the median in the H1 seminorm


class Axis:
    def __init__(self, edges, interfaces=()):
        knots = np.sort([*edges, *[edges[0], edges[-1]] * DEGREE, *list(interfaces) * (DEGREE - 1)])
        nodes, shares = np.polynomial.legendre.leggauss(DEGREE + 2)
        self.x = (edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel()
        self.weights = np.outer(np.diff(edges), shares / 2).ravel()
        self.splines = BSpline(knots, np.eye(len(knots) - DEGREE - 1), DEGREE)
        self.greville = np.convolve(knots[1:-1], np.ones(DEGREE) / DEGREE, "valid")
        self.tests = self.splines(self.x).T * self.weights

    def matrix(self, test, trial, where=1):
        return scipy.sparse.csr_array(
            self.splines(self.x, test).T * (self.weights * where) @ self.splines(self.x, trial)
        )


def laplacian(x, y, where_x=1, where_y=1):
    return sum(scipy.sparse.kron(x.matrix(d, d, where_x), y.matrix(1 - d, 1 - d, where_y), "csr") for d in (0, 1))


def interior(x, y):
    return np.pad(np.ones((len(x.tests) - 2, len(y.tests) - 2), bool), 1)


def on(free, matrix):
    return NumpyMatrixOperator(scipy.sparse.csc_matrix(matrix[free.ravel()][:, free.ravel()]))


def lshape(_):
    half = 0.5 * np.concatenate([np.linspace(0, 0.6, 7), 1 - 0.4 * 0.45 ** np.arange(1, 17)])
    axis = Axis(np.concatenate([half, [0.5], 1 - half[::-1]]), [0.5])
    low, middle = axis.x < 0.5, len(axis.tests) // 2
    free = interior(axis, axis)
    free[middle:, : middle + 1] = False
    blocks = [on(free, laplacian(axis, axis, *where)) for where in ((low, ~low), (low, low), (~low, ~low))]
    operator = LincombOperator(blocks, [1, *map(ProjectionParameterFunctional, ("sigma1", "sigma2"))])
    load = operator.range.from_numpy(np.outer(*[axis.tests.sum(1)] * 2)[free])
    return StationaryModel(operator, VectorOperator(load)), on(free, laplacian(axis, axis)), dict


def boundary_layer(cases):
    x = Axis(1 - np.concatenate([np.linspace(1, 0.4, 5)[:-1], np.geomspace(0.4, 1e-3, 32), [0]]))
    y = Axis(np.linspace(0, 1, 13))
    free = interior(x, y)

    def physical(at):
        return {"eps": 10 ** at["log_eps"], "b": at["b"]}

    def source(points, eps, b):
        layer = np.exp((points - 1) * b / eps)
        return b * (1 + layer) + eps * np.pi**2 * points * (1 - layer)

    product = on(free, laplacian(x, y))
    flow = on(free, scipy.sparse.kron(x.matrix(0, 1), y.matrix(0, 0), "csr"))
    operator = LincombOperator([product, flow], list(map(ProjectionParameterFunctional, ("eps", "b"))))
    samples = np.stack([source(x.x, **physical(at)) for at in cases], 1)
    chosen, shapes, _ = deim(NumpyMatrixOperator(np.eye(len(x.x))).source.from_numpy(samples), modes=12)
    shapes = shapes.to_numpy() @ np.linalg.inv(shapes.to_numpy()[chosen])  # each is 1 at its own point
    along_y = y.tests @ np.sin(np.pi * y.x)
    loads = [VectorOperator(operator.range.from_numpy(np.outer(x.tests @ shape, along_y)[free])) for shape in shapes.T]
    values = [lambda mu, point=point: source(point, mu["eps"][0], mu["b"][0]) for point in x.x[chosen]]
    load = LincombOperator(loads, [GenericParameterFunctional(value, {"eps": 1, "b": 1}) for value in values])
    return StationaryModel(operator, load), product, physical


def reduced(family, training, tests, goal):
    """With the fewest modes that reach the goal on the test cases, or all."""
    set_log_levels({"pymor": "ERROR"})
    if family == "slanted_front":
        return best_approximation(training, tests)
    start = time.perf_counter()
    full, product, named = {"lshape": lshape, "boundary_layer": boundary_layer}[family](training)
    snapshots = full.solution_space.empty()
    for at in training[:SNAPSHOTS]:
        snapshots.append(full.solve(named(at)))
    basis = pod(snapshots, product=product)[0]
    offline, truths = time.perf_counter() - start, [full.solve(named(at)) for at in tests]
    for modes in range(1, len(basis) + 1):
        reductor = StationaryRBReductor(full, basis[:modes], product=product)
        small = reductor.reduce()

        def solve(at, reductor=reductor, small=small):
            return reductor.reconstruct(small.solve(named(at)))

        error = np.median([(solve(at) - u).norm(product) / u.norm(product) for at, u in zip(tests, truths)])
        if error <= goal:
            break
    return Reduced(functools.partial(solve, tests[0]), offline, modes, error)


def best_approximation(training, tests):
    """The slanted front's projection onto the POD of all training cases, which no reduced model of them can beat."""
    start, axis = time.perf_counter(), Axis(np.linspace(0, 1, 121))
    matrix, free = laplacian(axis, axis), interior(axis, axis).ravel()
    factors, inverse = splu(matrix[free][:, free].tocsc()), np.linalg.inv(axis.splines(axis.greville))
    product = NumpyMatrixOperator(scipy.sparse.csr_matrix(matrix))

    def solve(at):
        def front(x):
            return np.tanh(at["k"] * (x[:, None] - at["s"] - at["m"] * (x - 0.5)))

        values, u = front(axis.x), (inverse @ front(axis.greville) @ inverse.T).ravel()
        load = axis.tests @ (2 * at["k"] ** 2 * (1 + at["m"] ** 2) * values * (1 - values**2)) @ axis.tests.T
        u[free] += factors.solve((load.ravel() - matrix @ u)[free])
        return u

    basis = pod(product.source.from_numpy(np.stack(list(map(solve, training)), 1)), product=product)[0]
    offline, truths = time.perf_counter() - start, product.source.from_numpy(np.stack(list(map(solve, tests)), 1))
    rest = truths - basis.lincomb(basis.inner(truths, product))
    return Reduced(None, offline, len(basis), np.median(rest.norm(product) / truths.norm(product)))
