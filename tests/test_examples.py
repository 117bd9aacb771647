"""The examples in configs/, the README and the docs."""

import contextlib
import re
import runpy
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, short

import torch_radapt as ra
from torch_radapt import adapt, fit, predict, report
from torch_radapt.runs import settings

COMMANDS = {"fit": fit, "predict": predict, "adapt": adapt, "report": report}
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if re.search("```(python|yaml)", path.read_text("utf-8"))
]


@pytest.mark.parametrize("example, level, gain", [("annulus", 6, 5), ("layer_3d", 4, 5), ("wall", 8, 1.5)])
def test_examples_gain_after_a_brief_training(example, level, gain):
    model = ra.train(
        ROOT / "configs" / f"{example}.yaml",
        degree=2,
        **short(levels=[level], steps_per_epoch=12, max_epochs=3, batch_size=4, validation_cases=4),
    )
    at = model.problem.named(model.problem.splits()[2][:2])
    with pytest.warns(ra.AccuracyWarning, match="cannot be trusted") if example != "wall" else contextlib.nullcontext():
        uniform = model.solve(at, level, uniform=True).estimated_error
    assert (uniform / model.solve(at, level).estimated_error).min() > gain


def test_fitting_a_coefficient():
    found = runpy.run_path(str(ROOT / "configs" / "fit_coefficient.py"))
    assert (found["k"], found["loss"]) == pytest.approx((3, 8), rel=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
@pytest.mark.filterwarnings("ignore::torch_radapt.AccuracyWarning")
def test_the_examples_on_a_page_run(page, monkeypatch):
    """In order and as typed, but with every training and optimization cut short."""
    merge, brief = (
        settings.merge,
        short(steps_per_epoch=1, max_epochs=1, validation_cases=2, batch_size=2, test_levels=[6], levels=[6]),
    )
    monkeypatch.setattr(settings, "merge", lambda *layers: merge(*layers, brief))
    monkeypatch.setattr("torch_radapt.meshes.optimize._descend", lambda loss, start, *_: start)
    monkeypatch.setattr("torch_radapt.meshes.tolerance.MOST", (24, 24, 8))
    splits = ra.Problem.splits
    monkeypatch.setattr(ra.Problem, "splits", lambda self: [part[:2] for part in splits(self)])
    Path("configs").symlink_to(ROOT / "configs")
    names, ran = {}, 0
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(text, names)
        elif language == "yaml":
            Path(re.match(r"# (\S+)", text)[1]).write_text(text, "utf-8")
            assert ra.Problem.load(re.match(r"# (\S+)", text)[1]).dimension
        elif language == "csv":
            Path("cases.csv").write_text(text, "utf-8")
        for command, arguments in re.findall(r"^python -m torch_radapt\.(\w+) (.*)", text, re.MULTILINE):
            assert COMMANDS[command].main(shlex.split(arguments, comments=True)) == 0, arguments
        ran += 1
    assert ran
