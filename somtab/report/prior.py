"""Lay a survey and the figures out as one page."""

import math

import numpy as np
import yaml
from matplotlib.figure import Figure

from somtab.config.recipe import Recipe
from somtab.experiments.prior_survey import (
    FOREST_ROWS,
    FOREST_TREES,
    ForestResult,
    Survey,
    mixture_shares,
    sampling_error,
)
from somtab.prior.numerics import fixed_numerics
from somtab.prior.targets import class_count_shares
from somtab.prior.validity import REASONS
from somtab.report import prior_mechanisms as mechanisms
from somtab.report.page import Page

_SCATTER_COLUMNS = 4
_SCATTER_PLOTS = 12


def summary(survey: Survey) -> list[tuple[str, str]]:
    """The headline figures, each with its label."""
    tasks, rejected = len(survey.infos), survey.rejections().total()
    gains = np.array([trial.gain for trial in survey.trials])
    return [
        ("Tasks measured", f"{tasks:,}"),
        ("Tasks a CPU-second", f"{tasks / survey.cpu_seconds:,.0f}"),
        ("Attempts rejected", f"{rejected / (rejected + tasks):.1%}"),
        ("Binary tasks before rejection", f"{survey.counts('sampled_classes')[2] / tasks:.1%}"),
        ("Binary tasks after rejection", f"{survey.counts('classes')[2] / tasks:.1%}"),
        ("Mean accuracy of a random forest", f"{np.mean([trial.accuracy for trial in survey.trials]):.3f}"),
        ("Mean accuracy of the majority rule", f"{np.mean([t.majority_accuracy for t in survey.trials]):.3f}"),
        ("Tasks where the forest beats that rule", f"{np.mean(gains > 0):.0%} of {len(gains):,}"),
    ]


def prior_page(recipe: Recipe, survey: Survey) -> Page:
    """The whole page."""
    page = Page(f"The prior of recipe {recipe.name}", f"Tasks from across both stages of the run, seed {recipe.seed}")
    page.table(["Summary", ""], summary(survey))
    _tasks(page, survey.trials)
    _difficulty(page, survey.trials)
    _mixtures(page, recipe, survey)
    _class_counts(page, recipe, survey)
    _rejections(page, survey)
    with fixed_numerics():
        _mechanisms(page, recipe)
    page.heading("Settings")
    changed = recipe.prior.model_dump(mode="json", exclude_defaults=True)
    page.text("The prior's keys that differ from the paper's:" if changed else "Every key has the paper's value.")
    if changed:
        page.code(yaml.safe_dump({"prior": changed}, sort_keys=False, default_flow_style=None))
    return page


def _tasks(page: Page, trials: list[ForestResult]) -> None:
    page.heading("Sample tasks")
    shown = trials[:: max(1, len(trials) // _SCATTER_PLOTS)][:_SCATTER_PLOTS]
    rows = math.ceil(len(shown) / _SCATTER_COLUMNS)
    caption = (
        "Each task along the two features that a random forest used most, coloured by class. "
        "Points are shaken slightly, so that categories show as clouds. The step and slot are the task's address."
    )
    with page.figure(caption, size=(10, 2.5 * rows)) as figure:
        for index, trial in enumerate(shown):
            axes = figure.add_subplot(rows, _SCATTER_COLUMNS, index + 1)
            points = trial.points + np.random.default_rng(0).normal(0, 0.04, trial.points.shape)
            axes.scatter(
                points[:, 0], points[:, 1], c=trial.labels % 10, cmap="tab10", vmin=0, vmax=10, s=8, linewidths=0
            )
            axes.set_title(f"{trial.shape[0]:,} by {trial.shape[1]}, forest {trial.accuracy:.2f}", fontsize="medium")
            axes.set(xticks=[], yticks=[], xlabel=f"step {trial.address.step:,}, slot {trial.address.slot}")


def _difficulty(page: Page, trials: list[ForestResult]) -> None:
    page.heading("Difficulty")
    caption = (
        f"A forest of {FOREST_TREES} trees on {len(trials):,} tasks, with up to {FOREST_ROWS:,} context rows "
        "and as many queries. The majority rule always answers with the context's commonest class. "
        "A gain of 1 is a perfect forest, and gains below -0.5 are counted in the first bar."
    )
    with page.figure(caption, size=(10, 3.8)) as figure:
        left, right = figure.subplots(1, 2)
        left.plot([0, 1], [0, 1], color="#999999", linewidth=1)
        left.scatter([t.majority_accuracy for t in trials], [t.accuracy for t in trials], s=14, alpha=0.7)
        left.set(xlabel="Accuracy of the majority rule", ylabel="Accuracy of the forest")
        right.hist([max(trial.gain, -0.5) for trial in trials], bins=15, range=(-0.5, 1), edgecolor="white")
        right.set(xlabel="Gain: share of the majority rule's errors avoided", ylabel="Tasks")
        right.locator_params(axis="y", integer=True)


def _mixtures(page: Page, recipe: Recipe, survey: Survey) -> None:
    page.heading("Mixture shares")
    page.table(
        ["Mixture", "Component", "Configured", "Realised", "Sampling error", "Tasks"],
        [
            [key, name, f"{share:.1%}", f"{count / total:.1%}", f"±{sampling_error(share, total):.1%}", f"{count:,}"]
            for key, name, share, count, total in mixture_shares(recipe.prior, survey)
        ],
        caption="A task keeps its components through every attempt, so only chance parts the two shares. "
        "In 19 samples of 20 they differ by less than the sampling error.",
        text_columns=2,
    )


def _class_counts(page: Page, recipe: Recipe, survey: Survey) -> None:
    page.heading("Class counts")
    caption = "Empty intervals of the target and contexts too short for a rare class both move tasks to fewer classes."
    with page.figure(caption, size=(10, 3.4)) as figure:
        _draw_class_counts(figure, class_count_shares(recipe.prior), survey)


def _draw_class_counts(figure: Figure, configured: dict[int, float], survey: Survey) -> None:
    axes, counts, tasks = figure.subplots(), list(configured), len(survey.infos)
    before, after = survey.counts("sampled_classes"), survey.counts("classes")
    series = {
        "Configured": [100 * share for share in configured.values()],
        "Drawn, before rejection": [100 * before[count] / tasks for count in counts],
        "Realised, after rejection": [100 * after[count] / tasks for count in counts],
    }
    for place, (label, shares) in enumerate(series.items()):
        bars = axes.bar(np.array(counts) + 0.29 * (place - 1), shares, 0.27, label=label)
        axes.bar_label(bars, fmt="%.1f", fontsize="x-small")
    axes.set(xticks=counts, xlabel="Classes", ylabel="Tasks (%)")
    axes.legend()


def _rejections(page: Page, survey: Survey) -> None:
    page.heading("Rejections")
    counts, attempts = survey.rejections(), [info["attempts"] for info in survey.infos]
    page.table(
        ["Reason", "Meaning", "Attempts", "Share of all attempts"],
        [
            [reason, meaning, f"{counts[reason]:,}", f"{counts[reason] / sum(attempts):.1%}"]
            for reason, meaning in REASONS.items()
        ],
        caption=f"A task took {np.mean(attempts):.2f} attempts on average, and at most {max(attempts)}.",
        text_columns=2,
    )


def _mechanisms(page: Page, recipe: Recipe) -> None:
    """The figures of the graph priors. SCM-Tree uses none of these parts."""
    families = mechanisms.graph_families(recipe)
    if not families:
        return
    page.heading("Graphs")
    caption = "Three of the larger graphs of each family. Edges run from left to right, and colours mark modules."
    with page.figure(caption, size=(10, 1.7 * len(families))) as figure:
        mechanisms.draw_graphs(figure, recipe)
    if recipe.prior.mix.dch_tailmix:
        page.heading("Tail regimes")
        caption = "Degree corrections before scaling and clipping. Each curve is one task's draw of the regime."
        with page.figure(caption, size=(10, 3.3)) as figure:
            mechanisms.draw_tails(figure, recipe)
    page.heading("Random functions")
    caption = "Three draws of each family, standardised, along one curve through a two-dimensional parent."
    with page.figure(caption, size=(10, 4.6)) as figure:
        mechanisms.draw_functions(figure, recipe)
