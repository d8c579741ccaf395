"""Running an experiment's trials on Ray Tune.

Tune starts, reuses and ends the trials' processes, and its ASHA decides which trials go on. What it stores is
pickled, so it goes to a scratch folder and is never read: a resumed experiment tells ASHA its results again.

A trial's process only drives its run and scores its models. It stays on the driver's node, beside any SQLite store,
and holds no CPU, so that trials cannot take what their own workers need.
"""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, cast

from ray import tune
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler, TrialScheduler
from ray.tune.search import Searcher

from somtab.config.sweep import Sweep
from somtab.distributed.cluster.connect import connect
from somtab.distributed.cluster.ray_internals import free_placement_groups
from somtab.distributed.cluster.resources import on_this_node
from somtab.distributed.tune.capacity import ClusterShare, find_share
from somtab.distributed.tune.trial import TrialRun
from somtab.errors import InputError, SomtabError
from somtab.experiments.judge import Judge
from somtab.experiments.results import Trial
from somtab.experiments.search import REFERENCE
from somtab.experiments.study import News, Study
from somtab.report.page import count

logger = logging.getLogger(__name__)

_QUIET_TUNE = {
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
}


class Halving:
    """Tune's ASHA, with trials known by their names, which outlast a kill."""

    def __init__(self, sweep: Sweep, earlier: list[Trial]) -> None:
        self._metric, asha = sweep.metric, sweep.asha
        self._asha = ASHAScheduler(
            "scoring", "merit", "max", max_t=asha.scorings, grace_period=asha.grace, reduction_factor=asha.reduction
        )
        for trial in earlier:
            for scorings in range(1, len(trial.scorings) + 1):
                self.goes_on(trial.model_copy(update={"scorings": trial.scorings[:scorings]}))

    def goes_on(self, trial: Trial) -> bool:
        """Judge a trial's latest score. The paper's mixture always goes on: the winner is measured against it."""
        known_as = SimpleNamespace(trial_id=trial.name)
        result = {"scoring": len(trial.scorings), "merit": trial.scorings[-1].merit(self._metric)}
        self._asha.on_trial_add(None, known_as)
        return self._asha.on_trial_result(None, known_as, result) != TrialScheduler.STOP or trial.name == REFERENCE


def run_trials(study: Study, trials: Iterator[Trial], left: int, judge: Judge) -> None:
    """Run `left` trials, each taken from `trials` only when there is room for it, until they end or a stop is asked."""
    experiment, workers = study.experiment, study.recipe.workers
    halves = isinstance(experiment, Sweep) and experiment.asha.enabled
    halving = Halving(cast(Sweep, experiment), list(study.results.trials.values())) if halves else None
    priors = workers.prior_max if workers.prior == "auto" else workers.prior
    cpus = (experiment.parallel or 1) * (workers.train * workers.threads + priors)  # What an embedded cluster declares.
    with connect(cpus=cpus), _quiet_tune() as scratch:
        share = find_share(study.recipe, left, experiment.parallel)
        logger.info("%s to train, %d at a time.", count(left, "run"), share.count)
        queue, here = _Queue(study, trials, share), [on_this_node()["label_selector"]]
        tune.run(
            tune.with_parameters(_Trainable, judge=judge, parent_run_id=study.parent.id, folder=os.getcwd()),
            name=study.experiment.kind,
            storage_path=scratch,
            search_alg=queue,
            scheduler=_Referee(study, queue, halving),
            num_samples=left,
            resources_per_trial=tune.PlacementGroupFactory([{"memory": 1 << 20}], bundle_label_selector=here),
            reuse_actors=True,  # a new process spends ten seconds on imports
            trial_dirname_creator=lambda trial: trial.trial_id,
            raise_on_failed_trial=False,
            verbose=0,
        )


@contextlib.contextmanager
def _quiet_tune() -> Iterator[str]:
    """Yield a scratch folder for Tune. An error of ours that Tune has wrapped comes out as itself."""
    added = {name: value for name, value in _QUIET_TUNE.items() if name not in os.environ}
    os.environ.update(added)
    try:
        with tempfile.TemporaryDirectory(prefix="somtab-tune-") as scratch:
            yield scratch
    except tune.TuneError as error:
        if isinstance(error.__context__, SomtabError):
            raise error.__context__ from None
        raise
    finally:
        for name in added:
            os.environ.pop(name, None)


class _Trainable(tune.Trainable):
    def setup(self, config: dict[str, Any], judge: Judge, parent_run_id: str, folder: str) -> None:
        self._judge, self._parent_run_id, self._folder = judge, parent_run_id, folder
        self._run: TrialRun | None = None

    def step(self) -> dict[str, News]:
        if self._run is None:
            os.chdir(self._folder)  # Tune has left it, and run.init_from may be a relative path
            self._run = TrialRun(self.config["order"], self._judge, self._parent_run_id)
        return {"news": self._run.news()}

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        return True

    def cleanup(self) -> None:
        if self._run is not None:
            self._run.finish()
        self._run = None


class _Queue(Searcher):
    """Hands Tune the next trial whenever a slot is free."""

    def __init__(self, study: Study, trials: Iterator[Trial], share: ClusterShare) -> None:
        super().__init__()
        self._study, self._trials, self._share = study, trials, share
        self.live: dict[str, Trial] = {}

    def suggest(self, trial_id: str) -> Any:
        while not self._study.should_stop():
            if len(self.live) >= self._share.count:
                return None
            if (trial := next(self._trials, None)) is None:
                break
            try:
                order = self._study.begin(trial, self._share.limits(self._study.recipe.workers))
            except InputError as error:  # values that are valid one by one, and not together
                self._study.update(trial, News(error=str(error)))
                continue
            self.live[trial_id] = trial
            return {"order": order}
        return Searcher.FINISHED

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        trial = self.live.pop(trial_id, None)
        if error and trial is not None and trial.state == "running":
            self._study.update(trial, News(error="its process died, perhaps for lack of memory."))

    def save(self, checkpoint_path: str) -> None:
        """The study has stored all that there is to know."""


class _Referee(FIFOScheduler):
    """Passes each trial's news to the study, and tells Tune whether the trial goes on."""

    def __init__(self, study: Study, queue: _Queue, halving: Halving | None) -> None:
        super().__init__()
        self._study, self._queue, self._halving = study, queue, halving
        self._has_lost_a_trial = False

    def on_trial_error(self, tune_controller: Any, trial: Any) -> None:
        self._has_lost_a_trial = True

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        if self._has_lost_a_trial:  # What it started dies some time after it, so one look would not do.
            free_placement_groups()
        ours = self._queue.live[trial.trial_id]
        self._study.update(ours, result["news"], self._halving.goes_on if self._halving else None)
        goes_on = ours.state == "running" and not self._study.should_stop()
        return str(TrialScheduler.CONTINUE if goes_on else TrialScheduler.STOP)
