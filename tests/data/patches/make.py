"""Stores a run on a mesh's patches: `python make.py` in this folder. Do not make it again: add another run."""

import json
import shutil
import tempfile
from pathlib import Path

import torch_radapt as ra

RING = {
    "geometry": {"file": "../meshes/quadrilaterals_2_incomplete.msh"},
    "parameters": {"k": [1, 2]},
    "reaction": "100*k",
    "source": "_1st_layer",
    "boundary": {"default": "neumann", "hot_bore": {"dirichlet": 1}},
}

with tempfile.TemporaryDirectory() as folder:
    run, training = Path(folder) / "run", {"max_epochs": 2, "steps_per_epoch": 20, "levels": [4], "test_levels": [4]}
    model = ra.train(
        ra.Problem(**RING), out=run, degree=2, network={"width": 4}, mesh={"warp": True}, training=training
    )
    for name in ("config.yaml", "model.ckpt"):
        shutil.copy(run / name, name)
solution = model.solve({"k": 1.3}, 4)
found = {"warp": solution.warp.flatten()[::37].tolist(), "values": solution([1.2, 0.3], [0.4, 2.5])[0].tolist()}
Path("expected.json").write_text(json.dumps(found) + "\n")
