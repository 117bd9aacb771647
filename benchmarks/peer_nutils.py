"""Nutils assembling and solving one case of a 2D family, with no estimator and no gradient."""

import warnings

import numpy as np
import treelog
from nutils import function, mesh


def solve(family, at, breakpoints, degree):
    """The spline coefficients, [n₁, n₂]."""
    domain, geometry = mesh.rectilinear(breakpoints)
    x, y = geometry
    repeats = [np.ones(len(points), int) for points in breakpoints]
    for counts, points in zip(repeats, breakpoints):
        counts[[0, -1]] = degree + 1
        counts[np.isclose(points, 0.5, rtol=0, atol=1e-12) & (family == "lshape")] = degree
    basis = domain.basis("spline", degree=degree, knotvalues=breakpoints, knotmultiplicities=repeats)
    fixed = np.ones([counts.sum() - degree - 1 for counts in repeats], bool)
    fixed[1:-1, 1:-1] = False
    gradient, volume = basis.grad(geometry), function.J(geometry)
    form, order, flux = (gradient[:, None] * gradient[None]).sum(-1), 2 * degree + 6, 0
    if family == "arctan":
        t, shifts = at["t"], (at["s1"], at["s2"])
        exact = np.prod(np.stack([np.arctan(t * (w - s)) + np.arctan(t * s) for w, s in zip((x, y), shifts)]), 0)
        source, fixed[-1, 1:], fixed[1:, -1] = -exact.laplace(geometry), False, False
        flux = domain.boundary["right,top"].integral(basis * exact.ngrad(geometry) * volume, degree=order)
    elif family == "lshape":
        left, lower = ((1 - np.sign(w - 0.5)) / 2 for w in (x, y))
        form = form * (lower * at["sigma1"] + (1 - lower) * (left + (1 - left) * at["sigma2"]))
        source, order = 1, 2 * degree
        fixed[len(fixed) // 2 :, : len(fixed) // 2 + 1] = True
    else:
        eps, b = 10 ** at["log_eps"], at["b"]
        layer = np.exp((x - 1) * b / eps)
        form = eps * form + b * basis[:, None] * gradient[None, :, 0]
        source = np.sin(np.pi * y) * (b * (1 + layer) + eps * np.pi**2 * x * (1 - layer))
    with treelog.set(treelog.NullLog()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sample integration")  # a note about Nutils 10
        matrix = domain.integrate(form * volume, degree=2 * degree)
        load = (domain.integral(basis * source * volume, degree=order) + flux).eval()
        return matrix.solve(load, constrain=fixed.ravel()).reshape(fixed.shape)
