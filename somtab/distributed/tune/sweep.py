"""A sweep from start to end."""

import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from somtab.config.identity import flatten, training_identity
from somtab.config.sweep import Sweep
from somtab.distributed.tune.experiment_run import Session, metrics_of
from somtab.distributed.tune.trial import Judge
from somtab.experiments.leaderboard import Leaderboard
from somtab.experiments.results import Trial
from somtab.experiments.search import propose, trial_name
from somtab.experiments.sweep_page import write_sweep_report
from somtab.experiments.tables import sweep_tables, table_identity
from somtab.run.folder import MODEL
from somtab.run.preflight import find_initial_model


@dataclass(frozen=True)
class SweepResult:
    """How a call of `run_sweep` ended."""

    folder: str
    board: Leaderboard | None
    """None if it was stopped with trials left."""


def run_sweep(sweep: Sweep, stop: threading.Event | None = None) -> SweepResult:
    """Run the trials that are not done yet, score the winner on the held-out tables, and write the report."""
    ranking, held_out = sweep_tables(sweep.tables)
    identity = _identity(sweep) | table_identity(sweep.tables, ranking=ranking, held_out=held_out)
    with Session(sweep, identity, stop) as session:
        stored, members = session.results.trials, sweep.tables.n_estimators
        names = [trial_name(number) for number in range(max(sweep.trials, len(stored)))]
        if left := sum(name not in stored or not stored[name].settled for name in names):
            if not stored:
                find_initial_model(session.recipe)
            with session.cluster():
                from somtab.distributed.tune.tuning import Halving, run_trials  # Tune is slow to import

                halving = Halving(sweep, list(stored.values())) if sweep.asha.enabled else None
                run_trials(session, _trials_left(sweep, names, stored), left, Judge(ranking, members), halving)
        if any(name not in stored or stored[name].state == "running" for name in names):
            return SweepResult(session.folder.uri, None)
        board = Leaderboard(sweep, stored)
        if board.winner is not None:
            _conclude(session, board, Judge(held_out, members))
        return SweepResult(session.folder.uri, board)


def _identity(sweep: Sweep) -> dict[str, Any]:
    """`trials` and `search` are left out: changing them changes no score that there is."""
    space = {f"space.{key}": how.model_dump(mode="json", exclude_none=True) for key, how in sweep.space.items()}
    return training_identity(sweep) | space | flatten(sweep.asha, "asha.") | {"metric": sweep.metric}


def _trials_left(sweep: Sweep, names: list[str], stored: dict[str, Trial]) -> Iterator[Trial]:
    """Each new trial is proposed only when it is asked for, so that it can learn from all before it."""
    for number, name in enumerate(names):
        trial = stored.get(name) or Trial(name=name, values=propose(sweep, number, list(stored.values())))
        if not trial.settled:
            yield trial


def _conclude(session: Session, board: Leaderboard, judge: Judge) -> None:
    metrics: dict[str, float] = {}
    for trial in board.finalists:
        trial.held_out = trial.held_out or judge.score(session.run_folder(trial) / MODEL, trial.scorings[-1].step)
        for role in (role for role, one in (("winner", board.winner), ("paper", board.reference)) if one is trial):
            metrics |= metrics_of(trial.scorings[-1], f"{role}/ranking") | metrics_of(
                trial.held_out, f"{role}/held_out"
            )
    session.save()
    with tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
        write_sweep_report(board, Path(scratch))
        session.publish(Path(scratch), {len(board.trials): metrics})
