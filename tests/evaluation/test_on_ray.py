import contextlib
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from somtab.evaluation.methods import Runtime, model_methods
from somtab.evaluation.scoring import score_model_on
from somtab.evaluation.worker import FitJob
from tests.distributed.shared import joining
from tests.evaluation.helpers import base_rates, dataset, evaluate, read_results, write_tables

pytestmark = pytest.mark.cluster
ROOT = Path(__file__).parents[2]


@pytest.mark.soak
def test_the_ray_job_gives_the_rows_of_a_local_run(ray_cluster, tmp_path):
    arguments = [write_tables(tmp_path / "data", "a", "b"), "--baselines", "random-forest", "--out"]
    command = [sys.executable, ROOT / "ray_jobs" / "evaluate.py", *arguments, tmp_path / "ray"]
    job = subprocess.run(command, env=joining(ray_cluster), capture_output=True, text=True, timeout=600)
    assert job.returncode == 0 and "on the Ray cluster" in job.stderr, job.stderr
    assert evaluate(*arguments, tmp_path / "local") == 0
    on_ray, local = (
        [{**line, "seconds": 0, "peak_memory_mb": 0} for line in read_results(tmp_path / name)]
        for name in ("ray", "local")
    )
    assert on_ray == local and [line["status"] for line in local] == ["ok", "ok"]


def test_a_model_travels_with_its_job_a_crash_is_an_outcome_and_a_lost_task_is_retried(
    ray_cluster, tiny_model, tmp_path
):
    from somtab.distributed.tune.evaluate import run_on_ray

    folder = shutil.copytree(tiny_model, tmp_path / "model")
    (model,) = model_methods([str(folder)])
    data = dataset()

    def jobs():
        yield FitJob("model", model, data, Runtime())
        shutil.rmtree(folder)  # As on a node that does not share the driver's disk.
        yield FitJob("crash", base_rates(), replace(data, X_context=data.X_context.assign(crashes=0)), Runtime())
        loses = data.X_context.assign(loses_its_worker=str(tmp_path / "lost"))
        yield FitJob("lost", base_rates(), replace(data, X_context=loses), Runtime())

    with contextlib.closing(run_on_ray(jobs())) as finished:
        outcomes = {job.key: outcome for job, outcome in finished}
    assert outcomes["model"].scores == pytest.approx(score_model_on(tiny_model, [data])["toy"])
    assert "signal 9" in outcomes["crash"].reason
    assert (tmp_path / "lost").exists() and outcomes["lost"].scores.log_loss == pytest.approx(1.1, abs=0.2)
