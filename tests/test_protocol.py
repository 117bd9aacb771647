"""The protocol's seeds, trained side by side, against `ra.train` on each alone."""

import argparse
from pathlib import Path

import lockstep
import paper
import pytest
import torch
import yaml
from helpers import ROOT

import torch_radapt as ra


def test_seeds_in_lockstep_equal_lone_runs_through_an_interruption(monkeypatch):
    config = yaml.safe_load((ROOT / "configs" / "paper" / "helmholtz.yaml").read_text())
    config["training"] |= {"levels": [64, 96], "warm_epochs": 1, "steps_per_epoch": 2, "batch_size": 4, "clip": 0.05}
    config["training"] |= {"min_epochs": 1, "max_epochs": 6, "patience": 1, "tolerance": 0.035, "learning_rate": 0.1}
    Path("short.yaml").write_text(yaml.safe_dump(config))
    monkeypatch.setattr(paper, "config", lambda family: Path("short.yaml"))
    flags = argparse.Namespace(families=["helmholtz"], degrees=[2], seeds=[0, 1, 2], runs=Path(), no_training=False)
    save, saves = lockstep.Lockstep.save, []

    def interrupted(group, path):
        save(group, path)
        saves.append(path)
        if len(saves) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(lockstep.Lockstep, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        paper.train(flags)
    paper.train(flags)

    lengths = []
    for seed in flags.seeds:
        out = Path("paper") / f"helmholtz-p2-s{seed}"
        ours, alone = ra.load(out), ra.train("short.yaml", degree=2, seed=seed, trainer={"enable_progress_bar": False})
        assert (out / "test_table.csv").exists()
        torch.testing.assert_close(ours.history, alone.history, rtol=1e-9, atol=0, check_dtype=False)
        for elements in (64, 96):
            meshes = (model.breakpoints({"c": 3}, elements) for model in (ours, alone))
            torch.testing.assert_close(*meshes, rtol=0, atol=1e-9)
        lengths.append([sum(row["level"] == level for row in alone.history) for level in (64, 96)])
    assert len({first for first, _ in lengths}) > 1, "no seed had to wait"
    assert len(saves) == sum(map(max, zip(*lengths))), "epochs were repeated"
