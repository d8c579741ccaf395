import re
import socket

import pytest

from somtab.cli.main import main
from somtab.config.load import load_recipe
from somtab.distributed.doctor import checks
from somtab.distributed.doctor.forecast import describe_duration, forecast, step_seconds, step_seconds_at_paper_pace
from somtab.distributed.doctor.probes import NvidiaDriver, Probe, TrainerRate, predict_seconds
from somtab.distributed.doctor.services import scratch_folder, version_warning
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


@pytest.mark.cluster
def test_a_regression_recipe_is_timed_and_a_node_with_other_code_fails(ray_cluster, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(checks, "code_fingerprint", lambda: {"numpy": "1.0"})
    status, found = doctor(capsys, "smoke", "task=regression", f"run.storage={tmp_path}", "workers.prior=64")
    assert status == 1
    assert [check for check, detail in found.items() if not detail.startswith("ok")] == ["code"]
    assert "instead of 1.0" in found["code"]
    assert "the largest task (96 x 8) fits" in found["trainer"]


@pytest.mark.parametrize(
    ("call", "answer", "fault"),
    [
        ("write_new", True, "conditional writes"),
        ("read", b"replaced next", "last written"),
        ("read_range", b"", "part of a file"),
        ("sizes", {}, "does not list"),
        ("exists", True, "does not list"),
    ],
)
def test_storage_that_gets_one_kind_of_call_wrong_fails(tmp_path, monkeypatch, call, answer, fault):
    monkeypatch.setattr(LocalFolder, call, lambda *arguments: answer)
    with pytest.raises(StorageError, match=fault), scratch_folder(str(tmp_path)):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.cluster
def test_a_bucket_passes_and_gets_a_warning_once_it_keeps_versions(s3):
    with scratch_folder(s3.uri):
        assert version_warning(s3.uri) is None
    s3.client.put_bucket_versioning(Bucket=s3.uri[5:], VersioningConfiguration={"Status": "Enabled"})
    assert "keeps every old version" in version_warning(s3.uri)
    with s3.failing(status=403, code="AccessDenied"):
        assert "cannot be read" in version_warning(s3.uri)


@pytest.mark.parametrize(
    ("driver", "status", "words"),
    [
        (("580.65.06", "13.0", True), "ok", "580.65.06 with CUDA 13.0"),
        (("550.54.15", "12.8", True), "ok", "with CUDA 12.8"),
        (("570.86.15", "13.0", False), "failed", "wants 580 or later"),
        (("570.86.15", "13.0", True), "warning", "wants 580 or later"),
        (("580.65.06", "13.0", False), "failed", "does not start"),
        ((None, "13.0", False), "failed", "no version"),
        (("580.65.06", None, False), "failed", "without CUDA"),
    ],
)
def test_the_nvidia_driver_must_suit_torchs_cuda(driver, status, words):
    found = checks.judge_driver(NvidiaDriver(*driver))
    assert found[0] == status
    assert words in found[1]


@pytest.mark.slow
def test_the_drivers_version_comes_from_nvidia_smi(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert Probe(PAPER).nvidia_driver().version is None
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 580.65.06\necho 580.65.06\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    assert Probe(PAPER).nvidia_driver().version == "580.65.06"


@pytest.mark.parametrize(
    ("fused", "choice", "advice"), [(1, "auto", None), (2.1, "auto", None), (3, "auto", "plain"), (1, "plain", "fused")]
)
def test_the_other_back_end_is_advised_only_when_clearly_quicker(fused, choice, advice):
    status, detail = checks.judge_backends({"fused": fused, "plain": 2}, choice)
    assert status == ("warning" if advice else "ok")
    assert detail.endswith(f"mamba_backend={advice}" if advice else "plain torch")


@pytest.mark.slow
def test_a_recipe_that_packs_is_timed_on_a_ranks_share_of_a_step(monkeypatch):
    recipe, sizes = load_recipe("smoke", ["training.pack=true", "workers.train=1"]), []
    monkeypatch.setattr(Probe, "_time_batch", lambda _, learner, *shapes: sizes.append(len(shapes)) or 0.1)
    rate = Probe(recipe).trainer_rate("cpu", seconds=1)
    assert max(sizes) == recipe.training.batch_size == 4
    assert rate.batch_seconds < 0.05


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
