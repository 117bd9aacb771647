"""The cost of a training step, as ratios within one run, each beside its target.

A step is η² and its gradient in the breakpoints through `ra.solve`, for 16 cases on different graded meshes at
degree 3. The two sides of a ratio take turns, and their medians are compared.
"""

import argparse
import importlib.util
import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from protocol import verdict
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

import torch_radapt as ra
from torch_radapt.linalg.pattern import stencil_pattern
from torch_radapt.output.tables import markdown

FAMILIES, DEGREE = ("arctan", "lshape", "boundary_layer"), 3
BLAS = ThreadpoolController().select(user_api="blas")


class Step:
    def __init__(self, problem, elements, device, batch=16):
        self.problem = problem = ra.Problem.load(problem)
        self.at = problem.named(problem.splits()[0][:batch].to(device))
        random, self.mesh = np.random.RandomState(0), []
        for lines in problem.box.lines:
            # Graded toward the interface if there is one, else toward the far end.
            s = np.linspace(1, 0, elements // (len(lines) - 1) + 1) ** random.uniform(1.3, 2.3, (batch, 1))
            points = 1 - s if len(lines) == 2 else np.hstack([0.5 - s / 2, 0.5 + s[:, -2::-1] / 2])
            self.mesh.append(torch.tensor(points, device=device, requires_grad=True))

    def __call__(self):
        self.solution = ra.solve(self.problem, self.at, degree=DEGREE, breakpoints=self.mesh)
        squares = self.solution.estimator.square()
        gradients = torch.autograd.grad(squares.sum(), self.mesh)
        return squares.numpy(force=True), [gradient.numpy(force=True) for gradient in gradients]

    def plain(self):
        """The parameters and the breakpoints as NumPy arrays."""
        return {k: v.numpy(force=True) for k, v in self.at.items()}, [m.numpy(force=True) for m in self.mesh]


def race(*sides, rounds=15):
    """Each side's median time in ms. Every timed call follows an untimed one of the same side."""
    times = [[] for _ in sides]
    for _ in range(rounds):
        for side, record in zip(sides, times):
            side()
            start = time.perf_counter()
            side()
            record.append(1e3 * (time.perf_counter() - start))
    return list(map(statistics.median, times))


def bare_factorizations(step):
    """16 LAPACK factorizations of a band with the step's number of unknowns and bandwidth, on one thread."""
    step()
    free = step.solution.space.numbering.free[0].cpu()
    pattern = stencil_pattern(tuple(free.shape), DEGREE, free.numpy().tobytes(), free.device)[0]
    width, symmetric = pattern.bandwidth, step.problem.form.symmetric
    band = np.asfortranarray(np.random.RandomState(0).rand(width + 1 if symmetric else 3 * width + 1, pattern.size))
    band[0 if symmetric else 2 * width] += 2 * width

    def factorize():
        with BLAS.limit(limits=1):
            for _ in range(16):
                info = lapack.dpbtrf(band, lower=1)[-1] if symmetric else lapack.dgbtrf(band, width, width)[-1]
                assert info == 0

    return factorize


def against_lapack(device):
    for family in FAMILIES:
        for elements in (32, 64):
            step = Step(family, elements, device)
            ours, theirs = race(step, bare_factorizations(step), rounds=15 if elements == 32 else 5)
            yield f"16 band factorizations: {family}, N = {elements}", ours, theirs, "at most", 1.5


def against_jax(device):
    import peer_jax

    for elements, target in ((16, 3), (32, 10)):
        step = Step("boundary_layer", elements, device)
        peer = peer_jax.make_step(*step.plain(), DEGREE)
        (squares, gradients), (their_squares, their_gradients) = step(), peer()
        np.testing.assert_allclose(squares, their_squares, rtol=1e-4)
        for ours, theirs in zip(gradients, their_gradients):
            assert np.linalg.norm((ours - theirs)[:, 1:-1]) < 1e-3 * np.linalg.norm(ours)
        yield (f"JAX, dense solve: boundary_layer, N = {elements}", *race(step, peer, rounds=5), "faster by", target)


def against_nutils(device):
    import peer_nutils

    for family in FAMILIES:
        step, ours, theirs = Step(family, 32, device), [], 0.0
        at, mesh = step.plain()
        for case in range(16):
            ours += race(step, rounds=1)
            start = time.perf_counter()
            found = peer_nutils.solve(family, {k: v[case] for k, v in at.items()}, [m[case] for m in mesh], DEGREE)
            theirs += 1e3 * (time.perf_counter() - start)
            assert np.abs(found - step.solution.coefficients[case].numpy(force=True)).max() < 1e-4 * np.abs(found).max()
        yield f"Nutils, no gradient: {family}, N = 32", statistics.median(ours), theirs, "faster by", 100


def against_separable(device):
    for family in FAMILIES:
        statement = ra.Problem.load(family).statement
        variants = [f"({statement.get('diffusion', 1)}) * {factor}" for factor in ("(2 + sin(x*y))", "(2 + sin(x)*y)")]
        source = {"source": statement.get("source", "sin(3*x)*cos(2*y)"), "exact": None, "reference": None}
        general, separable = (Step(statement | source | {"diffusion": variant}, 32, device) for variant in variants)
        assert general.problem.form.separable is None and separable.problem.form.separable is not None
        times = race(general, separable, Step(family, 32, device), rounds=5)
        yield f"not separable, to variable but separable: {family}", times[0], times[1], "at most", 3
        yield f"not separable, to the family itself: {family}", times[0], times[2], "at most", 3


def against_bare_loop(device):
    import lightning

    from torch_radapt.training.run import quiet_lightning

    steps, options = (
        60,
        {"loss": "residual", "levels": [8], "steps_per_epoch": 60, "max_epochs": 100, "min_epochs": 100},
    )
    module, data = ra.MeshLearner("arctan", training=options), ra.CaseData("arctan", training=options)
    bare = ra.MeshLearner("arctan", training=options).to(device)
    optimizer, batches = (bare.configure_optimizers(), list(ra.CaseData("arctan", training=options).train_dataloader()))
    batches = [batch._replace(table=batch.table.to(device), rows=batch.rows.to(device)) for batch in batches]
    times = [], []

    class Turns(lightning.Callback):
        """Times each epoch's steps, and then the same number in a bare loop."""

        def on_train_epoch_start(self, *_):
            start = time.perf_counter()
            for batch in batches:
                optimizer.zero_grad()
                bare.losses(batch, 8)[0].mean().backward()
                torch.nn.utils.clip_grad_norm_(bare.parameters(), 1.0)
                optimizer.step()
            self.start = time.perf_counter()
            times[1].append(self.start - start)

        def on_validation_start(self, *_):
            times[0].append(time.perf_counter() - self.start)

    with quiet_lightning():
        plain = {
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        trainer = lightning.Trainer(
            accelerator=device, devices=1, max_epochs=6, num_sanity_val_steps=0, callbacks=[Turns()], **plain
        )
        trainer.fit(module, data)
    yield (
        "Lightning step, to a bare loop: arctan, N = 8",
        *(1e3 * statistics.median(t[1:]) / steps for t in times),
        "at most",
        1.3,
    )


def _alone(family, elements, device):
    """In a fresh process: ms for one case, and the peak memory in GB in all and above that of a tiny case."""

    def peak():
        host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        return (torch.cuda.max_memory_allocated() if device == "cuda" else host) / 1e9

    Step(family, 4, device, batch=1)()
    before = peak()
    (time_taken,) = race(Step(family, elements, device, batch=1), rounds=3)
    return time_taken, peak(), peak() - before


def scaling(device):
    sizes = {"arctan": (16, 64, 256), "lshape": (16, 32, 64, 128, 256), "boundary_layer": (16, 64, 256)}
    rows = []
    for family, levels in (sizes | {"helmholtz": (100, 1000, 10_000)}).items():
        for elements in levels:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                taken, peak, added = process.submit(_alone, family, elements, device).result()
            target = f"under 2 GB: {verdict(peak < 2)}" if elements == 256 else ""
            rows.append([family, elements, f"{taken:.0f}", f"{peak:.2f}", f"{1e3 * added:.0f}", target])
    print(markdown(["one case", "N", "ms", "peak GB", "MB above N = 4", "target"], rows) + "\n", flush=True)


def main():
    parts = {
        "lapack": against_lapack,
        "separable": against_separable,
        "lightning": against_bare_loop,
        "nutils": against_nutils,
        "jax": against_jax,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    parser.add_argument("--only", nargs="+", choices=[*parts, "scaling"], default=[*parts, "scaling"])
    flags, rows = parser.parse_args(), []
    if "scaling" in flags.only:  # first, since a new process inherits the peak memory of its parent
        scaling(flags.device)
    for name in (name for name in parts if name in flags.only):
        if name in ("jax", "nutils") and not importlib.util.find_spec(name):
            print(f"{name} is not installed, and is left out: pip install '.[benchmark]'")
            continue
        for label, ours, theirs, kind, target in parts[name](flags.device):
            ratio = ours / theirs if kind == "at most" else theirs / ours
            met = ratio <= target if kind == "at most" else ratio >= target
            rows.append([label, f"{ours:.0f}", f"{theirs:.0f}", f"{ratio:.2f}", f"{kind} {target}", verdict(met)])
    if rows:
        print(markdown(["against", "ours, ms", "other, ms", "ratio", "target", ""], rows))


if __name__ == "__main__":
    main()
