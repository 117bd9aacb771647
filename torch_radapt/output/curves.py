"""Convergence and loss histories of pooled runs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from .fields import COLOURS
from .tables import Pool


def convergence(pools: Sequence[Pool]) -> Figure:
    """Median errors with interquartile bands, and the slope p as a guide. Open markers are untrained levels."""
    figure = Figure((4.4 * len(pools), 3.8), layout="constrained")
    for axes, pool in zip(figure.subplots(1, len(pools), squeeze=False)[0], pools):
        levels = np.array([row["elements"] for row in pool.rows])
        trained = np.array([row["trained"] for row in pool.rows])
        for label in ("uniform", "adapted"):
            errors = [[r[f"{label}_error"] for r in pool.records if r["elements"] == level] for level in levels]
            low, median, high = np.array([np.percentile(values, (25, 50, 75)) for values in errors]).T
            axes.fill_between(levels, low, high, color=COLOURS[label], alpha=0.2, lw=0)
            axes.loglog(levels, median, "o-", color=COLOURS[label], mfc="white", label=label)
            axes.plot(levels[trained], median[trained], "o", color=COLOURS[label])
        degree = pool.model.degree
        axes.plot(levels, median[-1] / 2.5 * (levels[-1] / levels) ** degree, "k--", lw=0.8, label=f"$N^{{-{degree}}}$")
        axes.set(xlabel="elements per direction N", ylabel=f"relative $H^1$ {pool.measure}", title=pool.title)
        axes.set_xticks(levels, map(str, levels))
        axes.set_xticks([], minor=True)
        axes.legend()
    return figure


def losses(pools: Sequence[Pool]) -> Figure:
    """The residual loss of each run. Grey lines mark the first run's changes of level."""
    figure = Figure((4.4 * len(pools), 3.4), layout="constrained")
    for axes, pool in zip(figure.subplots(1, len(pools), squeeze=False)[0], pools):
        for number, model in enumerate(pool.models):
            for split, label, colour in (("train", "training", "tab:purple"), ("val", "validation", "tab:green")):
                values = [row.get(f"{split}/residual_loss", np.nan) for row in model.history]
                style = {"alpha": 0.25} if number else {"label": label}
                axes.semilogy(np.arange(1, len(values) + 1), values, color=colour, lw=1, **style)
        for epoch in np.flatnonzero(np.diff([row["level"] for row in pool.model.history])):
            axes.axvline(epoch + 1.5, color="0.8", lw=0.8, zorder=0)
        axes.set(xlabel="epoch", ylabel="residual loss", title=pool.title)
        axes.legend()
    return figure
