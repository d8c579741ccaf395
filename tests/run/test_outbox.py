"""Checkpoints on their way to a real S3 server that fails."""

import tempfile

import pytest

from somtab.config.load import load_recipe
from somtab.errors import InputError, SomtabError
from somtab.run.outbox import Outbox
from somtab.run.snapshots import stored_snapshots
from somtab.storage.folder import StorageError, open_folder
from somtab.tracking.metric_files import MetricFiles, MetricRow
from somtab.training.batches import local_steps
from somtab.training.learner import Learner
from somtab.training.loop import train
from tests.distributed.runs import digest, newest_checkpoint
from tests.distributed.shared import wait_for
from tests.training.recorder import Recorder

pytestmark = [pytest.mark.cluster, pytest.mark.slow]

SMOKE = load_recipe("smoke", ["run.keep_checkpoints=2"])


@pytest.fixture
def folder(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = open_folder(s3.uri) / "smoke"
    folder.write("run.json", b"")
    return folder


def opened(folder, *overrides):
    told = []
    outbox = Outbox(
        folder, load_recipe("smoke", ["run.keep_checkpoints=2", *overrides]), "key", told.append, told.append
    )
    outbox.flush()
    return outbox, told


def save(outbox, learner, step):
    learner.step = step
    outbox.add_checkpoint(learner, [MetricRow(step, 0, {"loss": 1.0})])


def test_what_is_saved_during_an_outage_takes_bounded_room_and_arrives_afterwards(s3, folder, tmp_path):
    (outbox, told), learner = opened(folder), Learner(SMOKE)
    with s3.failing():
        for step in range(1, 6):
            save(outbox, learner, step)
        outbox.add_snapshot(learner)
        wait_for(lambda: outbox.outage, "the outage to be noticed")
        assert len(list(tmp_path.glob("somtab-held-*/checkpoints/*"))) == 2 and told == []
    outbox.flush()
    assert [getattr(event, "step", event) for event in told] == [4, 5, 5] and outbox.outage is None
    assert newest_checkpoint(folder.uri, SMOKE) == (5, digest(learner.state_tensors()))
    assert [row.step for row in MetricFiles(folder).steps_after(0)] == [1, 2, 3, 4, 5]
    assert stored_snapshots(folder) == [5] and list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("failure", "message"), [({}, "Gave up after"), ({"status": 403, "code": "AccessDenied"}, "denied")]
)
def test_what_was_given_up_is_delivered_by_the_next_worker(s3, folder, failure, message):
    (outbox, _), learner = opened(folder, "run.storage_outage=3s"), Learner(SMOKE)
    with s3.failing(**failure), pytest.raises(StorageError, match=f"{message}.* The checkpoint of step 7 is held in"):
        save(outbox, learner, 7)
        outbox.flush()
    assert not folder.exists("checkpoints")
    assert [event.step for event in opened(folder)[1]] == [7]
    assert newest_checkpoint(folder.uri, SMOKE) == (7, digest(learner.state_tensors()))


def test_the_error_names_the_step_that_was_saved_after_delivery_was_given_up(s3, folder):
    (outbox, _), learner = opened(folder, "run.storage_outage=1s"), Learner(SMOKE)
    with s3.failing():
        save(outbox, learner, 7)
        wait_for(lambda: outbox.error, "the delivery to be given up")
    save(outbox, learner, 8)
    with pytest.raises(StorageError, match="step 8 is held in"):
        outbox.flush()


def test_a_stop_does_not_wait_out_an_outage(s3, folder, monkeypatch):
    outbox, _ = opened(folder)
    monkeypatch.setenv("SOMTAB_STORAGE_PATIENCE", "0")
    with s3.failing(), pytest.raises(StorageError, match="step 7 is held in"):
        save(outbox, Learner(SMOKE), 7)
        outbox.flush(hurry=lambda: True)


def test_a_machine_that_does_not_see_the_run_is_refused(folder):
    with pytest.raises(InputError, match="cannot see s3://"):
        opened(folder / "elsewhere")


def test_the_loop_saves_before_it_gives_up_for_want_of_tasks():
    def two_steps():
        steps = local_steps(SMOKE)
        yield from (next(steps), next(steps))
        raise SomtabError("no more")

    recorder = Recorder()
    with pytest.raises(SomtabError, match="no more"):
        train(Learner(SMOKE), two_steps(), recorder)
    assert list(recorder.saved) == [2]
