"""Every law and the warp on an emulated GPU: the CPU's numbers, and no more waiting for the host than today."""

import pytest
import torch
from emulated import COUNTS, counted_step, emulated, losses
from test_paths import named

import torch_radapt as ra

# The reads by the host and the uploads in one training step.
TRANSFERS = {
    ("boundary_layer", False): 10,
    ("lshape", False): 17,
    ("cube", False): 8,
    ("mixed", False): 12,
    ("nonlinear_in_time", False): 81,
    ("skew_flow", True): 13,
    ("elastic", True): 13,
}


@pytest.mark.parametrize("name, warp", TRANSFERS)
def test_a_training_step(name, warp):
    problem, level = named(name), {"boundary_layer": 16, "cube": 3}.get(name, 4)
    settings = {"degree": 2, "mesh": {"warp": warp}, "training": {"batch_size": 2}}
    found = counted_step(problem, level, **settings)
    batch = next(iter(ra.CaseData(problem, **settings).train_dataloader()))
    torch.testing.assert_close(found["loss"], losses(ra.MeshLearner(problem, **settings), batch, level).detach())
    assert found["reads"] + found["uploads"] <= TRANSFERS[name, warp], found


def test_a_query_with_outputs_and_errors():
    model = ra.Model(named("mixed"), ra.runs.Settings.read({"degree": 2, "mesh": {"warp": True}}))

    def answers():
        solution = model.solve({"k": 2}, 6)
        return [part.cpu() for part in (solution(0.3, 0.6), solution.estimated_error, *solution.outputs.values())]

    expected = answers()
    with emulated() as device:
        model.to(device)
        torch.testing.assert_close(answers(), expected)


def test_the_emulator_sees_a_misplaced_tensor_and_a_read():
    with emulated() as device:
        x = torch.ones(3, device=device)
        COUNTS.clear()
        assert (x.sum() > 0) and len(x[x > 0]) == 3 and COUNTS["reads"] == 2
        with pytest.raises(AssertionError, match="mixes host and device"):
            x + torch.ones(3)
