"""NGSolve's adaptive loop: flux recovery and bulk marking, from a coarse triangle mesh."""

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
