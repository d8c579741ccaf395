"""The files that a sweep ends with: the page, the leaderboard, the score against each weight, and `best.yaml`."""

import math
import re
from pathlib import Path
from typing import Any

from somtab.config.experiment import VARIANT
from somtab.config.keys import flatten
from somtab.evaluation.results import as_csv
from somtab.experiments.leaderboard import Leaderboard, show
from somtab.experiments.results import METRIC_TITLES, SYNTHETIC, Trial, better
from somtab.experiments.search import REFERENCE
from somtab.report.page import COLORS, REPORT, Cell, Page, count, shared_legend
from somtab.report.setting import describe_setting, write_scores

BEST = "best.yaml"
LEADERBOARD = "leaderboard.csv"
WEIGHTS = "weights.png"
_COLUMNS = 4
_STYLES: dict[str, dict[str, Any]] = {
    "Stopped early": {"color": "#8a8a8a", "marker": "o", "markerfacecolor": "none", "zorder": 2},
    "Finished": {"color": COLORS[0], "marker": "o", "zorder": 3},
    "Reference": {"color": COLORS[1], "marker": "D", "zorder": 4},
    "Winner": {"color": COLORS[2], "marker": "*", "markersize": 12, "zorder": 5},
}


def write_sweep_report(board: Leaderboard, out: Path) -> None:
    """Write the files of a sweep that has a winner."""
    sweep, winner = board.sweep, board.winner
    assert winner is not None
    states = [trial.state for trial in board.trials]
    tally = ", ".join(f"{states.count(state)} {state}" for state in dict.fromkeys(states))
    page = Page(f"Sweep: {sweep.run_name}", f"{count(len(states), 'trial')} by {sweep.search} search: {tally}")
    page.heading("Result")
    page.text(board.conclusion())
    _add_held_out(page, board)
    page.heading("Leaderboard")
    header, rows = board.summary()
    orders = [
        f"{key} is {' / '.join(value)}."
        for key, value in winner.values.items()
        if isinstance(value, dict) and key != VARIANT
    ]
    scored_on = "the synthetic tasks" if sweep.metric == SYNTHETIC else ", ".join(winner.scorings[-1].tables)
    caption = f"The score is the mean over {scored_on}, at the step shown."
    page.table(header, rows, " ".join([caption, *orders]), text_columns=2)
    for trial in board.trials:
        if trial.state == "failed":
            page.warning(f"{trial.name} failed: {trial.error}")
    _add_figures(page, board, out)
    describe_setting(page, sweep)
    page.write(out / REPORT)
    (out / LEADERBOARD).write_bytes(as_csv(board.rows()))
    write_scores(out, [(trial, {"trial": trial.name}) for trial in board.trials])
    (out / BEST).write_text(board.best_recipe(), encoding="utf-8")


def _add_held_out(page: Page, board: Leaderboard) -> None:
    metric = board.sweep.table_metric
    scorings = [trial.held_out for trial in board.finalists if trial.held_out is not None]
    lines = [(name, [getattr(one.tables[name], metric) for one in scorings]) for name in scorings[0].tables]
    rows = []
    for name, values in [*lines, ("Mean", [one.mean(metric) for one in scorings])]:
        best = max(values, key=lambda value: better(metric) * value) if len(values) > 1 else None
        rows.append([name, *(Cell(f"{value:.4f}", best=value == best) for value in values)])
    caption = f"{METRIC_TITLES[metric]} on the tables that the ranking did not use."
    page.table(["Held-out table", *map(board.label, board.finalists)], rows, caption)


def _add_figures(page: Page, board: Leaderboard, out: Path) -> None:
    sweep = board.sweep
    trials = [trial for trial in board.trials if trial.settled]
    title = f"{METRIC_TITLES[sweep.metric]} ({'higher' if better(sweep.metric) > 0 else 'lower'} is better)"
    panels = _panels(board)
    columns = max(map(len, panels))
    page.heading("Score against each key")
    caption = (
        "One point a trial, at its last score. A trial that was stopped early has trained for fewer steps, so compare "
        "it only with others that were. The weights of one mixture sum to 1, and all swept keys vary at once."
    )
    with page.figure(caption, size=(max(6, 2.3 * columns), 0.6 + 2.1 * len(panels)), save_as=out / WEIGHTS) as figure:
        grid = figure.subplots(len(panels), columns, sharey=True, squeeze=False)
        for keys, row in zip(panels, grid, strict=True):
            for key, axes in zip(keys, row, strict=False):
                _draw_panel(axes, board, trials, key)
            for axes in row[len(keys) :]:
                axes.remove()
        figure.supylabel(title, fontsize="medium")
        shared_legend(figure)
    page.heading("Course of the trials")
    with page.figure("The score each time that a trial was scored.", size=(7, 3.6)) as figure:
        axes = figure.subplots()
        for trial in trials:
            steps, scores = [one.step for one in trial.scorings], [one.mean(sweep.metric) for one in trial.scorings]
            axes.plot(steps, scores, linewidth=1, **_style(board, trial))
        axes.set(xlabel="Training step", ylabel=title)
        axes.locator_params(axis="x", integer=True)
        axes.grid(axis="y")
        shared_legend(figure)


def _panels(board: Leaderboard) -> list[list[str]]:
    """The keys of each row of panels: a mixture starts a row, and the other keys share the last."""
    space, values = board.sweep.space, board.trials[0].values
    groups = [list(flatten({key: values[key]})) for key, how in space.items() if how.simplex]
    groups.append([key for key, how in space.items() if not how.simplex])
    return [
        group[_COLUMNS * row : _COLUMNS * (row + 1)]
        for group in groups
        for row in range(math.ceil(len(group) / _COLUMNS))
    ]


def _draw_panel(axes: Any, board: Leaderboard, trials: list[Trial], key: str) -> None:
    how = board.sweep.space.get(key)
    values = [trial.values[key] if how else flatten(trial.values)[key] for trial in trials]
    if (how and how.choice) or not all(isinstance(value, int | float) for value in values):
        names = list(dict.fromkeys(show(value, key) for value in [*((how and how.choice) or ()), *values]))
        values = [names.index(show(value, key)) for value in values]
        if key == VARIANT:  # A line for each key, without its section.
            names = [re.sub(r"\b([a-z]\w*\.)+", "", name).replace(", ", "\n") for name in names]
        axes.set_xticks(
            range(len(names)), names, **({"rotation": 30, "ha": "right"} if sum(map(len, names)) > 20 else {})
        )
        axes.set_xlim(-0.5, len(names) - 0.5)
    elif how is None:
        axes.set_xlim(-0.06, max(1, *values) + 0.06)
        axes.set_xticks([0, 0.5, 1])
    elif how.log_uniform and min(values) > 0:
        axes.set_xscale("log")
    for trial, value in zip(trials, values, strict=True):
        axes.plot([value], [board.score(trial)], linestyle="none", **_style(board, trial))
    axes.set_xlabel(key.removeprefix("prior."))
    axes.margins(y=0.1)
    axes.grid(axis="y")


def _style(board: Leaderboard, trial: Trial) -> dict[str, Any]:
    kind = "Finished" if trial.state == "finished" else "Stopped early"
    kind = "Reference" if trial.name == REFERENCE else "Winner" if trial is board.winner else kind
    return {"label": board.reference_title.capitalize() if kind == "Reference" else kind, **_STYLES[kind]}
