"""The metric files and the sender, against a real SQLite store."""

import math
import uuid
from pathlib import Path

import pytest

from somtab.config.load import load_recipe
from somtab.errors import SomtabError
from somtab.storage.folder import open_folder
from somtab.tracking.metric_files import MetricFiles, MetricRow
from somtab.tracking.runs import MetricSender, MlflowRun
from somtab.tracking.store import open_client

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def uri(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('store')}/mlflow.db"


@pytest.fixture
def files(tmp_path):
    return MetricFiles(open_folder(tmp_path))


@pytest.fixture
def open_run(uri):
    key = uuid.uuid4().hex
    return lambda *overrides, run_id=None: MlflowRun(uri, load_recipe("smoke", overrides), key, run_id, None)


def rows(first, last, time_ms=1):
    return [MetricRow(step, time_ms, {"step": step, "loss": 1 / step}) for step in range(first, last + 1)]


def logged_steps(uri, run, key="loss"):
    return sorted(metric.step for metric in open_client(uri).get_metric_history(run.id, key))


def deliver(open_run, files, live, memory=1000):
    sender = MetricSender(open_run, files, memory)
    for row in live:
        sender.add(row)
    assert sender.close("KILLED", wait=60)
    return sender.open()


def test_steps_that_are_trained_again_are_logged_once(uri, open_run, files):
    deliver(open_run, files, rows(1, 14))
    run = deliver(open_run, files, rows(11, 18, time_ms=2) + rows(11, 20, time_ms=3))
    assert logged_steps(uri, run) == list(range(1, 21))


def test_what_a_killed_driver_never_sent_and_what_memory_dropped_come_from_the_files(uri, open_run, files):
    for first, last in ((1, 10), (11, 17), (11, 20), (21, 60)):
        files.add_steps(rows(first, last))
    files.add_scores(MetricRow(20, 1, {"real/accuracy": 0.5}))
    deliver(open_run, files, rows(18, 63), memory=5)
    files.add_scores(MetricRow(20, 2, {"real/accuracy": 0.5}))
    run = deliver(open_run, files, [])
    assert logged_steps(uri, run) == list(range(1, 64))
    assert logged_steps(uri, run, "real/accuracy") == [20]


def test_a_request_that_failed_but_arrived_is_not_sent_again(uri, open_run, files, monkeypatch):
    sent, log = [], MlflowRun.log

    def lose_the_first_answer(run, batch):
        log(run, batch)
        sent.extend(row.step for row in batch)
        if batch[0].step == 1:
            raise SomtabError("timed out")

    monkeypatch.setattr(MlflowRun, "log", lose_the_first_answer)
    run = deliver(open_run, files, rows(1, 30))
    assert sent == logged_steps(uri, run) == list(range(1, 31))


def test_a_store_that_stays_away_ends_the_wait_with_one_warning(files, tmp_path, caplog):
    (tmp_path / "broken.db").write_text("not a database")
    recipe = load_recipe("smoke")
    sender = MetricSender(
        lambda: MlflowRun(f"sqlite:///{tmp_path}/broken.db/x.db", recipe, "key", None, None), files, 9
    )
    assert not sender.close("FINISHED", wait=2.5)
    assert caplog.text.count("Metrics are kept in the run's folder") == 1 and "broken.db" in sender.outage


def test_a_run_is_found_again_by_its_key_and_a_deleted_one_is_replaced(uri, open_run):
    first = open_run()
    assert open_run().id == open_run(run_id=first.id).id == first.id
    open_client(uri).delete_run(first.id)
    assert open_run(run_id=first.id).id != first.id


def test_a_resume_with_other_workers_keeps_the_parameters_and_tags_the_change(uri, open_run):
    for count in (1, 3, 1):
        run = open_run(f"workers.prior={count}", "run.init_from=https://ada:secret@host/model")
        run.describe()
        stored = open_client(uri).get_run(run.id)
        assert stored.data.params["workers.prior"] == "1"
        assert stored.data.tags.get("resumed.workers.prior", "1") == str(count)
    assert "secret" not in str(stored.data.params)
    assert stored.info.artifact_uri.startswith(Path(uri.removeprefix("sqlite:///")).parent.as_uri())


def test_the_files_keep_a_non_finite_loss_and_step_over_a_damaged_file(files, tmp_path, caplog):
    files.add_steps(rows(1, 2))
    files.add_steps([MetricRow(3, 1, {"loss": math.nan})])
    (tmp_path / "metrics" / "steps-0000001-0000002.json").write_text("{")
    (row,) = files.steps_after(0)
    assert math.isnan(row.values["loss"]) and "steps-0000001-0000002.json" in caplog.text


def test_a_value_beyond_mlflows_limit_is_shortened_and_not_taken_for_a_change(uri, open_run):
    for _ in range(2):
        run = open_run(f"run.init_from={'x' * 7000}")
        run.describe()
    stored = open_client(uri).get_run(run.id).data
    assert stored.params["run.init_from"].endswith("xx...")
    assert "resumed.run.init_from" not in stored.tags


def test_the_scores_of_a_regressor_are_logged_once_too(uri, open_run, files):
    for time_ms in (1, 2):
        files.add_scores(MetricRow(20, time_ms, {"real/r2": 0.5}))
        run = deliver(open_run, files, [])
    assert logged_steps(uri, run, "real/r2") == [20]


def test_no_step_is_split_between_two_transactions(open_run, files, monkeypatch):
    sizes = []
    monkeypatch.setattr(MlflowRun, "log", lambda _, batch: sizes.append(sum(len(row.values) for row in batch)))
    deliver(open_run, files, [MetricRow(step, 1, dict.fromkeys(map(str, range(300)), 0)) for step in range(1, 8)])
    assert sizes == [900, 900, 300]
