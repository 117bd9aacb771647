import functools
import json
from pathlib import Path

import numpy as np
import torch

import torch_radapt as ra

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
LAYER = {
    "name": "layer",
    "parameters": {"eps": {"range": [0.003, 0.03], "scale": "log"}, "b": {"range": [1, 2]}},
    "domain": {"x": [0, 1]},
    "diffusion": "eps",
    "advection": ["b"],
    "exact": "x - exp(b*(x - 1)/eps)",
    "samples": 100,
}
SQUARE = {"x": [0, 1], "y": [0, 1]}
built_in = functools.cache(ra.Problem.load)


def short(**training):
    """Settings for a brief training."""
    training = {"steps_per_epoch": 3, "max_epochs": 2, "validation_cases": 8, "levels": [8]} | training
    return {"training": training, "trainer": {"enable_progress_bar": False}}


def random_mesh(problem, per_block, batch=2, spread=0.6):
    """Breakpoints whose element sizes have logarithms of this standard deviation."""
    mesh = []
    for lines in problem.box.lines:
        shares = (spread * torch.randn(batch, len(lines) - 1, per_block, dtype=torch.float64)).softmax(-1)
        sizes = (shares * torch.tensor(np.diff(lines))[:, None]).flatten(1)
        mesh.append(lines[0] + torch.nn.functional.pad(sizes.cumsum(1), (1, 0)))
    return mesh


def some_cases(problem, count=2):
    return problem.named(problem.splits()[1][:count])


def slope(levels, errors):
    return -np.polyfit(np.log(levels), np.log([float(error) for error in errors]), 1)[0]


def json_lines(capsys):
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]
