"""The files that a scaling study ends with: the page, the curves, the points and the fitted laws."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from somtab.evaluation.results import as_csv
from somtab.experiments.results import METRIC_TITLES, SYNTHETIC
from somtab.experiments.scaling import UNITS, ScalingCurves
from somtab.report.page import COLORS, MARKERS, REPORT, Page, count, shared_legend
from somtab.report.setting import describe_setting, write_scores

CURVES = "scaling.png"
# How far beyond the largest run a law is drawn, at least and at most.
_BEYOND = (2, 100)


def write_scaling_report(curves: ScalingCurves, out: Path) -> None:
    """Write `report.html`, `scaling.png`, `points.csv`, `laws.csv` and every score."""
    scaling, forest = curves.scaling, curves.forest
    sizes = f"{count(len(forest.tables), 'real table')} and {count(len(forest.synthetic), 'synthetic task')}"
    page = Page(f"Scaling: {scaling.run_name}", f"{count(len(curves.points), 'model')}, scored on {sizes}")
    for trial in curves.failed:
        page.warning(f"{trial.name} failed and is left out: {trial.error}")
    page.heading("Result")
    for line in curves.conclusion().splitlines():
        page.text(line)
    caption = "Means over seeds. FLOPs are the matrix products of training, and core-minutes are its CPU time."
    page.table(*curves.summary(), caption)
    page.heading("Curves")
    units = [unit for unit in UNITS if curves.measured(unit)]
    caption = (
        "One point a model, on logarithmic axes. The band is the law's 95% interval, over the scatter of the runs and "
        "the choice of tables. A real curve flattens as it nears the noise in the data, and a pure power law does not, "
        "so beyond the largest run the law is optimistic."
    )
    with page.figure(caption, size=(11, 0.6 + 3.2 * len(units)), save_as=out / CURVES) as figure:
        for unit, row in zip(units, figure.subplots(len(units), len(curves.losses), squeeze=False), strict=True):
            for metric, axes in zip(curves.losses, row, strict=True):
                _draw(axes, curves, metric, unit)
        shared_legend(figure)
    if changed := {rung: values for rung, values in scaling.ladder().items() if set(values) != {"run.steps"}}:
        page.heading("Rungs")
        keys = [
            [rung, ", ".join(f"{key}={value}" for key, value in values.items())] for rung, values in changed.items()
        ]
        page.table(["Rung", "Recipe keys"], keys, text_columns=2)
    describe_setting(page, scaling)
    page.write(out / REPORT)

    labelled = [(point.trial, {"budget": point.budget, "run": point.trial.name}) for point in curves.points]
    write_scores(out, labelled)
    points = [
        {**labels, **asdict(point.spent), **trial.scorings[-1].means()}
        for point, (trial, labels) in zip(curves.points, labelled, strict=True)
    ]
    (out / "points.csv").write_bytes(as_csv(points))
    laws = [
        {"metric": metric, "compute": unit, "quantity": name, **estimate._asdict(), "forest": forest.mean(metric)}
        for (metric, unit), law in curves.laws.items()
        for name, estimate in (("exponent", law.exponent), ("crossing", law.crossing))
    ]
    (out / "laws.csv").write_bytes(as_csv(laws, ["metric", "compute", "quantity", "value", "low", "high", "forest"]))


def _draw(axes: Axes, curves: ScalingCurves, metric: str, unit: str) -> None:
    known, forest = curves.measured(unit), curves.forest.mean(metric)
    further = [point.budget for point in curves.points if not point.on_ladder]
    shown = [forest]
    for amount, point in known:
        index = 0 if point.on_ladder else 1 + further.index(point.budget)
        color, marker = COLORS[index and 2 + (index - 1) % 4], MARKERS[index % len(MARKERS)]
        shown.append(point.trial.scorings[-1].mean(metric))
        label = f"Recipe {curves.scaling.name}" if point.on_ladder else point.budget[-32:]
        axes.plot([amount], shown[-1:], linestyle="none", label=label, color=color, marker=marker, zorder=3)
    axes.axhline(forest, color=COLORS[1], linestyle="--", linewidth=1.2, label="Random forest")
    if law := curves.laws.get((metric, unit)):
        least, most = min(amount for amount, _ in known), max(amount for amount, _ in known)
        grid = np.geomspace(least / 1.5, most * np.clip(2 * law.crossing.value / most, *_BEYOND), 100)
        fit, low, high = forest * law.band(grid)
        axes.plot(grid, fit, color=COLORS[0], linewidth=1.2, label="Power law")
        axes.fill_between(grid, low, high, color=COLORS[0], alpha=0.13, linewidth=0)
    title = f"{METRIC_TITLES[metric]}{'' if metric == SYNTHETIC else ' on real tables'}"
    axes.set(xscale="log", yscale="log", xlabel=f"Training compute ({UNITS[unit]})", title=title)
    axes.set_ylim(min(shown) / 1.12, max(shown) * 1.12)
    axes.grid()
