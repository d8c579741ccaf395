"""An ablation from start to end."""

import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

from somtab.config.ablation import Ablation
from somtab.config.experiment import scoring_steps
from somtab.config.identity import training_identity
from somtab.distributed.tune.experiment_run import Session
from somtab.distributed.tune.trial import Judge
from somtab.evaluation.metrics import Scores
from somtab.evaluation.scoring import score_forest_on
from somtab.experiments.ablation import Outcome, planned_runs
from somtab.experiments.ablation_page import write_ablation_report
from somtab.experiments.results import Trial
from somtab.experiments.tables import ablation_tables, table_identity


@dataclass(frozen=True)
class AblationResult:
    """How a call of `ablate` ended."""

    folder: str
    outcome: Outcome | None
    """None if it was stopped with runs left."""


def ablate(ablation: Ablation, stop: threading.Event | None = None) -> AblationResult:
    """Train and score the runs that are not done yet, and write the report."""
    plan = dict(planned_runs(ablation))
    for values in plan.values():
        ablation.varied(values)
    datasets = ablation_tables(ablation)
    identity = training_identity(ablation) | table_identity(ablation.tables, scored=datasets)
    del identity["seed"]  # Each run has its own, so more seeds can be added.
    with Session(ablation, identity, stop) as session:
        stored = session.results.trials
        left = [stored.get(name) or Trial(name=name, values=values) for name, values in plan.items()]
        left = [trial for trial in left if not trial.settled]
        if left:
            with session.cluster():
                from somtab.distributed.tune.tuning import run_trials  # Tune is slow to import

                run_trials(session, iter(left), len(left), Judge(datasets, ablation.tables.n_estimators), None)
        if any(name not in stored or stored[name].state == "running" for name in plan):
            return AblationResult(session.folder.uri, None)
        outcome = Outcome(ablation, stored)
        if outcome.variants:
            with tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
                write_ablation_report(outcome, score_forest_on(datasets), Path(scratch))
                session.publish(Path(scratch), _mean_curves(outcome), "FAILED" if outcome.failed else "FINISHED")
        return AblationResult(session.folder.uri, outcome)


def _mean_curves(outcome: Outcome) -> dict[int, dict[str, float]]:
    """Each variant's means over seeds, by step."""
    curves = {
        f"{variant.name}/{metric}": outcome.curves(variant, metric).mean(axis=0)
        for variant in outcome.variants
        for metric in Scores._fields
    }
    steps = scoring_steps(outcome.ablation, outcome.ablation.scorings)
    return {step: {key: float(curve[index]) for key, curve in curves.items()} for index, step in enumerate(steps)}
