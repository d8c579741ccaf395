"""The figures of the evaluation report."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from somtab.evaluation.aggregate import Comparison, Estimate, pareto_front
from somtab.evaluation.page import COLORS

_MARKERS = "osD^vPX"
_LABEL_LENGTH = 32


def draw_pareto(figure: Figure, comparison: Comparison, quality: dict[str, str]) -> None:
    """Plot each metric in `quality`, which maps it to its axis label, against time."""
    times = comparison.metrics["seconds_per_1k"]
    marks = []
    for axes, (metric, label) in zip(figure.subplots(1, len(quality), squeeze=False)[0], quality.items(), strict=True):
        losses = comparison.metrics[metric]
        points = [(time.value, loss.value) for time, loss in zip(times, losses, strict=True)]
        front = np.array([points[index] for index in pareto_front(points)])
        axes.step(*front.T, where="post", color="#999999", linestyle="--", linewidth=1)
        marks = [
            axes.errorbar(
                time.value,
                loss.value,
                xerr=_whiskers(time),
                yerr=_whiskers(loss),
                fmt=_MARKERS[index % len(_MARKERS)],
                color=COLORS[index % len(COLORS)],
                markersize=7,
                elinewidth=0.9,
            )
            for index, (time, loss) in enumerate(zip(times, losses, strict=True))
        ]
        axes.set(xscale="log", xlabel="Median seconds per 1,000 context rows", ylabel=label)
        axes.grid()
        if metric == "improvability":
            axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    figure.legend([mark[0] for mark in marks], _labels(comparison), loc="outside right upper")


def draw_wins(figure: Figure, comparison: Comparison) -> None:
    """Draw the win-rate matrix, with each rate's interval under it."""
    rates = np.array([[estimate.value for estimate in row] for row in comparison.wins])
    np.fill_diagonal(rates, np.nan)
    axes = figure.subplots()
    axes.imshow(rates, cmap="RdBu", vmin=-0.1, vmax=1.1, aspect="auto")
    for row, column in np.argwhere(~np.isnan(rates)):
        value, low, high = comparison.wins[row][column]
        color = "white" if abs(value - 0.5) > 0.33 else "#1c2127"
        axes.text(column, row - 0.1, f"{value:.0%}", ha="center", va="center", color=color, fontsize=11)
        if not np.isnan(low):
            interval = f"{100 * low:.0f} to {100 * high:.0f}"
            axes.text(column, row + 0.2, interval, ha="center", va="center", color=color, fontsize=7.5)
    labels = _labels(comparison)
    axes.set_xticks(range(len(labels)), labels, rotation=30, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(labels)), labels)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _whiskers(estimate: Estimate) -> np.ndarray:
    return np.nan_to_num([[estimate.value - estimate.low], [estimate.high - estimate.value]]).clip(min=0)


def _labels(comparison: Comparison) -> list[str]:
    """Shorten long names in the middle, since addresses tend to differ at their ends."""
    half = _LABEL_LENGTH // 2
    return [
        name if len(name) <= _LABEL_LENGTH else f"{name[: half - 4]}…{name[-half - 3 :]}" for name in comparison.methods
    ]
