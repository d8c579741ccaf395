"""The four variants of the paper's ablation, and what their scores allow one to say."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from somtab.config.ablation import Ablation
from somtab.config.experiment import scoring_steps
from somtab.evaluation.metrics import Scores
from somtab.experiments.results import Trial, better


@dataclass(frozen=True)
class Variant:
    """One row of the paper's table of variants."""

    name: str
    title: str
    values: dict[str, Any]

    def run_name(self, seed: int) -> str:
        """The name of its run with one seed."""
        return f"{self.name}-seed{seed}"


VARIANTS = (
    Variant("somtab", "SOMTab", {}),
    Variant("cauchy", "Cauchy prior", {"prior.mix.dch_tailmix": 0.0, "prior.mix.cauchy": 1.0}),
    Variant("scm-tree", "SCM-Tree prior", {"prior.mix.dch_tailmix": 0.0, "prior.mix.scm_tree": 1.0}),
    Variant("mamba-reader", "Mamba reader", {"model.reader": "mamba"}),
)


def seeds_of(ablation: Ablation) -> range:
    """The seeds that every variant is trained with."""
    return range(ablation.seed, ablation.seed + ablation.seeds)


def planned_runs(ablation: Ablation) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each run's name and values. All variants of a seed come before the next seed."""
    for seed in seeds_of(ablation):
        for variant in VARIANTS:
            yield variant.run_name(seed), {"seed": seed, **variant.values}


@dataclass(frozen=True)
class Lead:
    """How much better SOMTab ends than a variant, as a mean over the seeds that both finished."""

    mean: float
    margin: float | None
    """Half the width of the 95% t-interval. One seed gives none."""

    @property
    def verdict(self) -> str:
        """In words."""
        if self.margin is None:
            return "one seed cannot tell"
        if abs(self.mean) <= self.margin:
            return "lost in the noise"
        return "SOMTab is better" if self.mean > 0 else "SOMTab is worse"

    def __str__(self) -> str:
        return f"{self.mean:+.3f}" + ("" if self.margin is None else f" ± {self.margin:.3f}")


class Outcome:
    """The finished runs of an ablation, by variant and seed."""

    def __init__(self, ablation: Ablation, trials: Mapping[str, Trial]) -> None:
        self.ablation = ablation
        self.runs: dict[str, dict[int, Trial]] = {variant.name: {} for variant in VARIANTS}
        self.failed: list[Trial] = []
        for seed in seeds_of(ablation):
            for variant in VARIANTS:
                trial = trials.get(variant.run_name(seed))
                if trial is not None and trial.state == "finished":
                    self.runs[variant.name][seed] = trial
                elif trial is not None and trial.state == "failed":
                    self.failed.append(trial)

    @property
    def variants(self) -> list[Variant]:
        """Those with a finished run."""
        return [variant for variant in VARIANTS if self.runs[variant.name]]

    def curves(self, variant: Variant, metric: str) -> NDArray[np.float64]:
        """The mean over tables, [seeds, scorings]."""
        return np.array([[one.mean(metric) for one in run.scorings] for run in self.runs[variant.name].values()])

    def mean_curves(self) -> dict[int, dict[str, float]]:
        """Each variant's means over seeds, by step, for MLflow."""
        curves = {
            f"{variant.name}/{metric}": self.curves(variant, metric).mean(axis=0)
            for variant in self.variants
            for metric in Scores._fields
        }
        steps = scoring_steps(self.ablation, self.ablation.scorings)
        return {step: {key: float(curve[index]) for key, curve in curves.items()} for index, step in enumerate(steps)}

    def lead(self, variant: Variant, metric: str) -> Lead | None:
        """Runs are paired by seed, since those of one seed share their tasks' shapes."""
        ours, theirs = self.runs[VARIANTS[0].name], self.runs[variant.name]
        gaps = [
            better(metric) * (ours[seed].scorings[-1].mean(metric) - theirs[seed].scorings[-1].mean(metric))
            for seed in ours
            if seed in theirs
        ]
        if variant == VARIANTS[0] or not gaps:
            return None
        if len(gaps) == 1:
            return Lead(gaps[0], None)
        margin = stdtrit(len(gaps) - 1, 0.975) * np.std(gaps, ddof=1) / math.sqrt(len(gaps))
        return Lead(float(np.mean(gaps)), float(margin))

    def summary(self) -> tuple[list[str], list[list[str]]]:
        """The header and rows of the table of final scores."""
        rows = []
        for variant in self.variants:
            row = [variant.title, str(len(self.runs[variant.name]))]
            for metric in ("accuracy", "log_loss"):
                lead = self.lead(variant, metric)
                row += [f"{self.curves(variant, metric)[:, -1].mean():.3f}", str(lead or "")]
            rows.append(row)
        return ["Variant", "Seeds", "Accuracy", "SOMTab's lead", "Log-loss", "SOMTab's lead"], rows

    def conclusion(self) -> str:
        """Whether the paper's finding, that SOMTab is more accurate than each other variant, shows here."""
        leads = {variant.title: lead for variant in VARIANTS[1:] if (lead := self.lead(variant, "accuracy"))}
        if len(leads) < len(VARIANTS) - 1:
            return "Too few runs finished to compare all four variants."
        if any(lead.margin is None for lead in leads.values()):
            return f"One seed cannot tell an effect from noise. Run again with seeds={self.ablation.seeds + 2}."
        verdicts = {lead.verdict for lead in leads.values()}
        if verdicts == {"SOMTab is better"}:
            return "The paper's ordering shows: SOMTab is more accurate than each other variant, beyond the noise."
        if verdicts == {"lost in the noise"}:
            return "The paper's ordering is lost in the noise: no gap in accuracy is larger than its 95% margin."
        opening = "is contradicted" if "SOMTab is worse" in verdicts else "shows in part"
        details = "; ".join(f"against the {title}, {lead.verdict}" for title, lead in leads.items())
        return f"The paper's ordering {opening}. In accuracy: {details}."
