"""One sweep on the local multi-node cluster, with S3 and an MLflow server: submitted, killed, and submitted again."""

import itertools
import json
from types import SimpleNamespace

import psutil
import pytest

from somtab.config.identity import training_identity
from somtab.config.load import load_recipe
from somtab.config.sweep import load_sweep
from somtab.experiments.results import read_results
from somtab.experiments.search import propose
from somtab.storage.folder import open_folder
from somtab.tracking.metric_files import MetricFiles
from somtab.training.batches import local_steps
from tests.cluster.conftest import SECONDS
from tests.distributed.shared import wait_for

pytestmark = [pytest.mark.cluster, pytest.mark.soak]

# No task meets the second correlation, so a trial that draws it fails in its prior actor.
FATAL = "prior.validity.min_correlation"
SETTINGS = [
    *("space.prior.mix=null", "space.prior.tail_regimes=null", f"space.{FATAL}.choice=[0.015,0.999999]"),
    *("prior.validity.max_attempts=30", "asha.enabled=false", "parallel=1", "tables.ranking=iris"),
]


def settings_whose_last_trial_fails():
    for seed in itertools.count():
        sweep = load_sweep("smoke", [*SETTINGS, f"seed={seed}"])
        if [propose(sweep, number, [])[FATAL] for number in (1, 2)] == [0.015, 0.999999]:
            return [*SETTINGS, f"seed={seed}"]
    return None


@pytest.fixture(scope="module")
def story(site):
    site.install(True)
    settings = settings_whose_last_trial_fails()
    line = f"-- python ray_jobs/sweep.py smoke {' '.join(settings)}"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, site.environment[name])
        folder = open_folder("s3://somtab/runs/smoke-sweep")
        job = site.submit("first", line)

        def in_the_second_trial():
            assert job.poll() is None, site.log("first")
            return (folder / "runs/trial-001").exists("checkpoints")

        wait_for(in_the_second_trial, "the second trial's first checkpoint", SECONDS)
        psutil.Process(json.loads((folder / "lock").read("000001.json"))["pid"]).kill()
        assert job.wait(SECONDS) != 0
        before = read_results(folder, "sweep")
        log = site.finish("second", line)
        after = read_results(folder, "sweep")
        yield SimpleNamespace(sweep=load_sweep("smoke", settings), folder=folder, before=before, after=after, log=log)


def test_the_second_job_goes_on_without_repeating_the_finished_trial(story):
    assert [trial.state for trial in story.before.trials.values()] == ["finished", "running"]
    assert "Resuming trial-001" in story.log
    assert "trial-000." not in story.log
    assert "trial-000 at step" not in story.log
    assert story.after.trials["trial-000"].scorings == story.before.trials["trial-000"].scorings
    assert [one.step for one in story.after.trials["trial-001"].scorings] == [20, 40]
    assert story.after.trials["trial-001"].values == story.before.trials["trial-001"].values


def test_a_failed_trial_is_reported_and_the_sweep_ends_with_a_winner(story, tmp_path):
    assert [trial.state for trial in story.after.trials.values()] == ["finished", "finished", "failed"]
    assert "warning: trial-002 failed" in story.log
    assert "Traceback" not in story.log
    assert story.after.trials["trial-002"].error in story.folder.read("leaderboard.csv").decode()
    winner = min(list(story.after.trials.values())[:2], key=lambda trial: trial.scorings[-1].mean("log_loss"))
    assert set(winner.held_out.tables) == {"wine", "breast-cancer", "digits"}
    (tmp_path / "best.yaml").write_bytes(story.folder.read("best.yaml"))
    best = load_recipe(tmp_path / "best.yaml")
    assert training_identity(best) == training_identity(story.sweep.varied(winner.values))


def test_a_swept_weight_changes_the_tasks_that_the_trial_trains_on(story):
    import torch

    from somtab.training.learner import Learner
    from somtab.training.loop import train

    families, losses = [], []
    for name in ("trial-000", "trial-001"):
        recipe = story.sweep.varied({**story.after.trials[name].values, "run.stop_after": 5})
        steps, expected = list(local_steps(recipe)), []
        reporter = SimpleNamespace(step=expected.append, checkpoint=lambda _: None, should_stop=lambda: False)
        train(Learner(recipe, torch.device("cpu")), iter(steps), reporter)
        # The losses that the trial's train worker logged are those of exactly these tasks.
        logged = [row.values["loss"] for row in MetricFiles(story.folder / "runs" / name).steps_after(0)][:5]
        assert logged == pytest.approx([step.loss for step in expected], rel=1e-4)
        families.append([info["graph_family"] for step in steps for batch in step for info in batch.infos])
        losses.append(logged)
    assert families[0] != families[1]
    assert losses[0] != pytest.approx(losses[1], rel=1e-3)


def test_mlflow_has_one_parent_and_one_child_for_each_trial(site, story):
    from somtab.tracking.store import open_client

    client = open_client(site.environment["MLFLOW_TRACKING_URI"])
    parent = client.get_run(story.before.mlflow_run_id)
    runs = client.search_runs([parent.info.experiment_id])
    assert sorted((run.info.run_name, run.info.status, run.data.tags.get("mlflow.parentRunId")) for run in runs) == [
        ("smoke-sweep", "FINISHED", None),
        ("trial-000", "FINISHED", parent.info.run_id),
        ("trial-001", "FINISHED", parent.info.run_id),
        ("trial-002", "FAILED", parent.info.run_id),
    ]
    assert {"winner/held_out/log_loss", "paper/held_out/log_loss"} < set(parent.data.metrics)
    assert "best.yaml" in {file.path for file in client.list_artifacts(parent.info.run_id)}
