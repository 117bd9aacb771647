"""Train several seeds of one ladder side by side, with all their cases in each solve.

On coarse meshes a step's time goes to Python, not to arithmetic, so four seeds cost little more than one. Each
seed takes the steps that `ra.train` would take alone. One that ends a level early waits for the others.
"""

import dataclasses

import torch
from torch import nn

from torch_radapt.problems import Problem
from torch_radapt.problems.problem import read_config
from torch_radapt.runs import folder
from torch_radapt.training import CaseData, MeshLearner
from torch_radapt.training.data import Batch
from torch_radapt.training.schedule import Progress

VALIDATED = 256  # a seed's cases in one solve, times the level


class Stacked(nn.Module):
    """Perceptrons with a row of `weights` each. The batch is divided evenly among those that are `live`."""

    def __init__(self, networks):
        super().__init__()
        self.shapes = {name: weight.shape for name, weight in networks[0].named_parameters()}
        self.weights = nn.Parameter(torch.stack([nn.utils.parameters_to_vector(n.parameters()) for n in networks]))
        self.live = list(range(len(networks)))

    def _parts(self, weights):
        parts = weights.split([shape.numel() for shape in self.shapes.values()], -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes.values())]

    def state_of(self, row):
        return dict(zip(self.shapes, (part.clone() for part in self._parts(row))))

    def forward(self, inputs):
        parts = self._parts(self.weights[self.live])
        values = inputs.view(len(self.live), -1, inputs.shape[-1])
        for depth, (weight, bias) in enumerate(zip(parts[::2], parts[1::2])):
            values = torch.baddbmm(bias[:, None], values.tanh() if depth else values, weight.mT)
        return values.view(*inputs.shape[:-1], -1)


class Lockstep:
    def __init__(self, config, seeds, degree):
        problem, settings = Problem.load(config), folder.without_version(read_config(config), config)
        stated = [{k: v for k, v in settings.items() if k != "problem"} | {"degree": degree, "seed": s} for s in seeds]
        self.learners = [MeshLearner(problem, **options) for options in stated]
        self.data = [CaseData(problem, **options) for options in stated]
        self.joint = MeshLearner(problem, **stated[0])
        self.options = self.joint.options
        if self.options.loss == "enriched" or (self.options.schedule, self.options.optimizer) != ("ladder", "adam"):
            raise ValueError("only the paper's recipe trains in lockstep: give one seed at a time")
        self.stack = self.joint.model.network.layers = Stacked([learner.model.network for learner in self.learners])
        self.best = self.stack.weights.detach().clone()
        self.optimizer = torch.optim.Adam([self.stack.weights], fused=True)

    def _losses(self, batches, level):
        """[live seeds, cases]"""
        joined = batches[0]._replace(rows=torch.cat([batch.rows for batch in batches]))
        return self.joint.losses(joined, level)[0].view(len(batches), -1)

    def _train(self, schedule):
        live, losses = self.stack.live, []
        epochs = [list(self.data[i].train_dataloader().of_epoch(len(self.learners[i].model.history))) for i in live]
        for index, batches in enumerate(zip(*epochs)):
            loss = self._losses(batches, schedule.levels[-1])
            (gradient,) = torch.autograd.grad(loss.sum() / loss.shape[1], self.stack.weights)
            norms = gradient.norm(dim=1, keepdim=True)
            self.stack.weights.grad = gradient * (self.options.clip / (norms + 1e-6)).clamp_max(1)  # as torch clips
            self.optimizer.param_groups[0]["lr"] = schedule.learning_rate((index + 1) / len(epochs[0]))
            self.optimizer.step()
            losses.append(loss.detach())
        return torch.cat(losses, 1).mean(1).tolist()

    @torch.no_grad()
    def _validate(self, level):
        table = self.data[0].tables["val"]
        chunks = torch.arange(len(table)).split(max(VALIDATED // level, self.options.batch_size))
        batches = [[Batch("val", table, rows, 1.0, len(rows))] * len(self.stack.live) for rows in chunks]
        losses = torch.cat([self._losses(copies, level) for copies in batches], 1).mean(1)
        if not losses.isfinite().all():
            raise FloatingPointError("the validation loss is not finite")
        return losses.tolist()

    @property
    def finished(self):
        return all(learner.schedule.finished for learner in self.learners)

    def epoch(self):
        """One epoch of the seeds that are on the lowest level."""
        stages = [learner.schedule.progress.stage for learner in self.learners]
        live = self.stack.live = [index for index, stage in enumerate(stages) if stage == min(stages)]
        first = self.learners[live[0]].schedule
        level, weights = first.levels[-1], self.stack.weights.detach()
        if first.progress.epoch == 0:
            weights.copy_(self.best)
            self.optimizer.state.clear()
        for index, *means in zip(live, self._train(first), self._validate(level)):
            model, schedule = self.learners[index].model, self.learners[index].schedule
            pairs = zip(("train", "val"), means)
            row = {f"{split}/{name}": mean for split, mean in pairs for name in ("loss", "residual_loss")}
            model.history.append({"level": level, **row})
            best, last = schedule.record(row["val/loss"])
            if best:
                self.best[index] = weights[index]
            if last and not schedule.finished:
                model.kept[level] = self.stack.state_of(self.best[index])

    def save(self, path):
        seeds = [(dataclasses.asdict(x.schedule.progress), x.model.history, x.model.kept) for x in self.learners]
        with folder.atomically(path) as temporary:
            torch.save((self.stack.weights.detach(), self.best, self.optimizer.state_dict(), seeds), temporary)

    def load(self, path):
        weights, self.best, moments, seeds = torch.load(path, weights_only=True)
        self.stack.weights.detach().copy_(weights)
        self.optimizer.load_state_dict(moments)
        for learner, (progress, history, kept) in zip(self.learners, seeds):
            learner.schedule.progress, learner.model.history, learner.model.kept = Progress(**progress), history, kept

    def models(self):
        for learner, row in zip(self.learners, self.best):
            learner.model.network.load_state_dict(self.stack.state_of(row))
        return [learner.model for learner in self.learners]


def train(config, degree, folders, checkpoint):
    """Write the config and the model of each seed in `folders`. Carries on from `checkpoint`, if there is one."""
    group = Lockstep(config, list(folders), degree)
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    if checkpoint.exists():
        group.load(checkpoint)
    while not group.finished:
        group.epoch()
        group.save(checkpoint)
    for model, path in zip(group.models(), folders.values()):
        path.mkdir(parents=True, exist_ok=True)
        folder.write_config(path, model)
        folder.write_model(path, model)
    checkpoint.unlink()
