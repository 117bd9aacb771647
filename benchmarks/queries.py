"""What a trained model's query costs, beside NGSolve's adaptive loop and our own uniform mesh. One thread.

The task is one new case to a true relative H1 error of 1e-4. Each side is told the size that it needs: NGSolve's
clock stops at the first mesh that reaches the error, at the best of its orders, and measuring that error is free.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import ngsolve as ng
import peer_ngsolve
import torch
from fronts import model_of, seconds

import torch_radapt as ra
from torch_radapt.output.tables import markdown

GOAL, ORDERS = 1e-4, (3, 5, 8)
CASES = {
    "boundary_layer": {"log_eps": -1.75, "b": 1.25},
    "arctan": {"t": 17, "s1": 0.4, "s2": 0.6},
    "arc": {"k": 45, "R": 0.65},
}


def stated_for_ngsolve(family, at):
    """The diffusion, the advection, the exact solution and the Dirichlet sides."""
    x, y, walls = ng.x, ng.y, "left|right|bottom|top"
    if family == "arc":
        return 1, None, ng.atan(at["k"] * (ng.sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2) - at["R"])), walls
    if family == "arctan":  # with Dirichlet data all round, which is no harder
        one, other = (ng.atan(at["t"] * (z - s)) + ng.atan(at["t"] * s) for z, s in ((x, at["s1"]), (y, at["s2"])))
        return 1, None, one * other, walls
    eps = 10 ** at["log_eps"]
    return eps, (at["b"], 0), x * (1 - ng.exp((x - 1) * at["b"] / eps)) * ng.sin(ng.pi * y), walls


def ngsolve_seconds(family, at, order):
    diffusion, advection, exact, sides = stated_for_ngsolve(family, at)
    slope = ng.CF((exact.Diff(ng.x), exact.Diff(ng.y)))
    source = -diffusion * (slope[0].Diff(ng.x) + slope[1].Diff(ng.y)) + (ng.CF(advection) * slope if advection else 0)
    taken, start = 0.0, time.process_time()
    for u in peer_ngsolve.adaptive(diffusion, advection, source, exact, sides, order):
        taken += time.process_time() - start
        gap, mesh = ng.grad(u) - slope, u.space.mesh
        error, size = ng.Integrate(ng.CF((gap * gap, slope * slope)).Compile(), mesh, order=2 * order + 6)
        if error <= GOAL**2 * size:
            return taken
        start = time.process_time()


def best_of(work, rounds=7):
    times = []
    for _ in range(rounds):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def fewest(model, at, uniform):
    elements = 8
    while model.solve(at, elements, uniform=uniform).error > GOAL:
        elements += max(1, elements // 8)
    return elements


def race(flags):
    rows = []
    for family, at in CASES.items():
        warp = family == "arc"
        model = model_of(flags, family, warp)
        learned, plain = (fewest(model, at, uniform) for uniform in (False, True))
        batch = {name: [value] * 64 for name, value in at.items()}
        alone = best_of(lambda: model.solve(at, learned))  # noqa: B023
        together = best_of(lambda: model.solve(batch, learned), 2) / 64  # noqa: B023
        uniform = best_of(lambda: model.solve(at, plain, uniform=True), 3)  # noqa: B023
        theirs, order = min((ngsolve_seconds(family, at, order), order) for order in ORDERS + ORDERS[1:])
        training = seconds(flags, f"{family}{'' if warp else '-knots'}-s0")
        rows.append(
            [family, f"{1e3 * theirs:.0f} ({order})", f"{1e3 * alone:.0f} ({learned})", f"{theirs / alone:.0f}"]
        )
        rows[-1] += [f"{theirs / together:.0f}", f"{uniform / alone:.1f} ({plain})", f"{training:.0f}"]
        rows[-1].append(f"{training / (theirs - alone):.0f}")
    header = ["family", "NGSolve, ms (order)", "ours, ms (N)", "times faster", "in a batch of 64"]
    return [*header, "than uniform (N)", "training, s", "queries to pay"], rows


def _long_table(folder, count):
    torch.set_num_threads(1)
    model, start = ra.load(folder), time.process_time()
    model.solve({"log_eps": -1.75, "b": torch.linspace(0.5, 2, count)}, 12)
    return 1e3 * (time.process_time() - start) / count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def long_tables(flags):
    rows = []
    for count in (2000, 20_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            taken, peak = process.submit(_long_table, flags.runs / "boundary_layer-knots-s0", count).result()
        rows.append([count, f"{taken:.2f}", f"{peak:.2f}"])
    return ["cases at N = 12", "ms a case", "peak GB"], rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs/robustness"), help="shared with fronts.py")
    flags = parser.parse_args()
    torch.set_num_threads(1)
    ng.SetNumThreads(1)
    warnings.filterwarnings("ignore", ".*cannot be trusted")
    model_of(flags, "boundary_layer", warp=False)
    for part in (long_tables, race):  # in this order, since a new process inherits its parent's peak memory
        print(markdown(*part(flags)) + "\n", flush=True)


if __name__ == "__main__":
    main()
