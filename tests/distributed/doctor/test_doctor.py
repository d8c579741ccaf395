import re
import socket

import pytest

from somtab.cli.main import main
from somtab.config.load import load_recipe
from somtab.distributed.doctor.forecast import describe_duration, forecast, step_seconds, step_seconds_at_paper_pace
from somtab.distributed.doctor.probes import TrainerRate, predict_seconds
from somtab.distributed.doctor.services import scratch_folder
from somtab.storage.folder import StorageError
from somtab.storage.local import LocalFolder

PAPER = load_recipe("paper")


def doctor(capsys, *arguments):
    """The exit status, and each check's status and detail."""
    with pytest.raises(SystemExit) as ending:
        main(["doctor", *arguments, "--seconds=1"])
    lines = re.findall(r"^(ok|warning|failed|skipped) +(.{14}) (.*)$", capsys.readouterr().out, re.MULTILINE)
    return ending.value.code, {check.strip(): f"{status}: {detail}" for status, check, detail in lines}


@pytest.mark.cluster
def test_a_sound_set_up_passes_and_leaves_only_the_tracking_store(ray_cluster, tmp_path, capsys):
    status, found = doctor(capsys, "smoke", f"run.storage={tmp_path}", "workers.prior=64")
    assert status == 0
    assert list(found) == [
        "storage",
        "tracking",
        "resources",
        "prior",
        "kernels",
        "trainer",
        "prior workers",
        "duration",
    ]
    assert all(detail.startswith("ok: ") for detail in found.values())
    assert "the largest task (96 x 8) fits" in found["trainer"]
    assert "for 40 steps" in found["duration"]
    assert not list(tmp_path.glob(".doctor*"))


@pytest.mark.cluster
def test_every_failure_is_reported_and_the_paper_still_gets_a_forecast(ray_cluster, tmp_path, capsys, monkeypatch):
    import ray

    if ray.cluster_resources().get("GPU"):
        pytest.skip("this is about a machine with no GPU")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    (tmp_path / "file").touch()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri = f"http://me:hunter2@127.0.0.1:{closed.getsockname()[1]}"
        places = [f"run.storage={tmp_path}/file", f"tracking.uri={uri}", f"run.init_from={tmp_path}/absent"]
        status, found = doctor(capsys, "paper", *places, "workers.prior=64")
    assert status == 1
    failed = [check for check, detail in found.items() if detail.startswith("failed")]
    assert failed == ["storage", "tracking", "init_from", "resources"]
    assert "needs 4 GPUs" in found["resources"]
    assert re.search(r"not measured here: \d+ needed to feed 12.9 tasks/s", found["prior workers"])
    assert "about 23 days" in found["duration"]
    assert "hunter2" not in str(found)


def test_storage_without_conditional_writes_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(LocalFolder, "write_new", lambda *arguments: True)
    with pytest.raises(StorageError, match="conditional writes"), scratch_folder(str(tmp_path)):
        pass
    assert not list(tmp_path.iterdir())


def test_a_step_is_the_busiest_ranks_work():
    rate = TrainerRate("CPU", batch_seconds=0.5, update_seconds=0.25, batches=9, extrapolated=False, largest=None)
    assert step_seconds(PAPER, rate) == 16 * 0.5 + 0.25
    assert step_seconds(load_recipe("paper", ["workers.train=3"]), rate) == 22 * 0.5 + 0.25


def test_the_papers_pace_gives_the_papers_duration():
    assert step_seconds_at_paper_pace(PAPER) * 400_000 == pytest.approx(23 * 86400)
    assert step_seconds_at_paper_pace(load_recipe("paper", ["workers.train=8"])) * 400_000 == pytest.approx(
        11.5 * 86400
    )


@pytest.mark.parametrize(
    ("allowed", "cores", "pace", "starved"), [(32, None, 4, False), (2, None, 16, True), (32, 2, 24, False)]
)
def test_the_slower_side_sets_the_pace(allowed, cores, pace, starved):
    result = forecast(PAPER, step=4.0, prior_rate=2.0, allowed=allowed, cores=cores)
    assert (result.tasks_per_second, result.prior_workers) == (16, 10)
    assert (result.seconds, result.starved) == (pace * 400_000, starved)


@pytest.mark.parametrize(
    ("timings", "expected"),
    [
        ([(1e9, 3.0), (4e9, 6.0)], 12.0),  # a fixed cost of 2 s
        ([(2e9, 1.0)], 5.0),
        ([(1e9, 1.0), (4e9, 9.0)], 20.0),  # a fit would have a negative fixed cost
        ([(1e9, 3.0), (4e9, 1.0)], 2.0),  # and here a negative slope
    ],
)
def test_time_is_predicted_from_flops(timings, expected):
    assert predict_seconds(timings, 1e10) == pytest.approx(expected)


def test_durations_read_naturally():
    found = [describe_duration(seconds) for seconds in (0.2, 90, 300, 86400, 23 * 86400, 1e8)]
    assert found == ["1 s", "90 s", "5.0 minutes", "24 hours", "23 days", "3.2 years"]
