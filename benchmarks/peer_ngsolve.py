"""NGSolve's adaptive loop: flux recovery and bulk marking, from a coarse triangle mesh."""

import time

import ngsolve as ng
import numpy as np
from netgen.geom2d import unit_square


def adaptive(diffusion, advection, source, dirichlet, sides, order):
    """Yields ever finer solutions on the unit square. `sides` have the values `dirichlet`, and the others no flux."""
    mesh = ng.Mesh(unit_square.GenerateMesh(maxh=0.25))
    space, fluxes = ng.H1(mesh, order=order, dirichlet=sides), ng.HDiv(mesh, order=order - 1)
    trial, test = space.TnT()
    integrand = diffusion * ng.grad(trial) * ng.grad(test)
    if advection:
        integrand += ng.CF(advection) * ng.grad(trial) * test
    form = ng.BilinearForm(integrand * ng.dx)
    load = ng.LinearForm(space)
    if source is not None:
        load += source.Compile() * test * ng.dx(bonus_intorder=3)
    u, flux = ng.GridFunction(space), ng.GridFunction(fluxes)
    while True:
        for part in (space, fluxes, u, flux):
            part.Update()
        form.Assemble()
        load.Assemble()
        u.Set(dirichlet, ng.BND)
        inverse = form.mat.Inverse(space.FreeDofs(), inverse="umfpack" if advection else "sparsecholesky")
        u.vec.data += inverse * (load.vec - form.mat * u.vec)
        yield u
        flux.Set(ng.grad(u))
        gap = ng.grad(u) - flux
        squares = ng.Integrate(gap * gap, mesh, order=2 * order, element_wise=True).NumPy()
        ranked = np.sort(squares)[::-1]
        threshold = ranked[np.searchsorted(ranked.cumsum(), 0.8 * ranked.sum())]
        mesh.ngmesh.Elements2D().NumPy()["refine"] = squares >= threshold
        mesh.Refine()


def skew_flow_gradient(at, x, y, unknowns=90_000):
    """The gradient of a reference solution of order 5, [points, 2]."""
    inflow = 1 / (1 + ng.exp(-120 * (ng.y - at["c"])))
    flow = (float(np.cos(at["theta"])), float(np.sin(at["theta"])))
    u = next(u for u in adaptive(at["eps"], flow, None, inflow, "left|bottom", 5) if u.space.ndof > unknowns)
    return ng.grad(u)(u.space.mesh(np.ascontiguousarray(x), np.ascontiguousarray(y)))


def _stated(family, at):
    """The diffusion, the advection, the exact solution and the Dirichlet sides."""
    x, y, walls = ng.x, ng.y, "left|right|bottom|top"
    if family == "arc":
        return 1, None, ng.atan(at["k"] * (ng.sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2) - at["R"])), walls
    if family == "arctan":  # with Dirichlet data all round, which is no harder
        one, other = (ng.atan(at["t"] * (z - s)) + ng.atan(at["t"] * s) for z, s in ((x, at["s1"]), (y, at["s2"])))
        return 1, None, one * other, walls
    eps = 10 ** at["log_eps"]
    return eps, (at["b"], 0), x * (1 - ng.exp((x - 1) * at["b"] / eps)) * ng.sin(ng.pi * y), walls


def milliseconds(family, at, goal, order):
    """On one thread, until the first mesh whose true relative error is within the goal."""
    ng.SetNumThreads(1)
    diffusion, advection, exact, sides = _stated(family, at)
    slope = ng.CF((exact.Diff(ng.x), exact.Diff(ng.y)))
    source = -diffusion * (slope[0].Diff(ng.x) + slope[1].Diff(ng.y)) + (ng.CF(advection) * slope if advection else 0)
    taken, start = 0.0, time.perf_counter()
    for u in adaptive(diffusion, advection, source, exact, sides, order):
        taken += time.perf_counter() - start
        gap = ng.grad(u) - slope
        error, size = ng.Integrate(ng.CF((gap * gap, slope * slope)).Compile(), u.space.mesh, order=2 * order + 6)
        if error <= goal**2 * size:
            return 1e3 * taken
        start = time.perf_counter()
