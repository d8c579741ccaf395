"""What a process notices when it takes up a run, and whom it tells."""

import pytest

from somtab.config.load import load_recipe
from somtab.errors import InputError
from somtab.run import lifecycle
from somtab.run.folder import read_record
from somtab.run.lifecycle import ActiveRun
from somtab.run.webhook import Webhook
from tests.distributed.shared import webhook_receiver


def begun(name, storage):
    run = ActiveRun(load_recipe(name, [f"run.storage={storage}", "run.name=one"]))
    with run.locked():
        run.begin()
    run.folder.write("checkpoints/step-0000010/manifest.json", b"")
    return run


def test_a_resume_with_other_code_warns_once(tmp_path, monkeypatch, caplog):
    first = begun("smoke", tmp_path).record.code
    begun("smoke", tmp_path)
    assert caplog.text.count("other code") == 0
    monkeypatch.setattr(lifecycle, "code_fingerprint", lambda: first | {"numpy": "99"})
    for _ in range(2):
        run = begun("smoke", tmp_path)
    assert caplog.text.count(f"other code than it last had: numpy 99 instead of {first['numpy']}") == 1
    assert read_record(run.folder).code["numpy"] == "99"


def test_a_run_of_a_recipes_first_edition_goes_on_under_the_same_command(tmp_path):
    old, new = begun("quick-v1", tmp_path), begun("quick", tmp_path)
    assert new.record.key == old.record.key and new.recipe.prior == old.recipe.prior


@pytest.mark.parametrize(("failures", "warns"), [(2, False), (3, True)])
def test_the_webhook_is_tried_three_times_and_never_named(monkeypatch, caplog, failures, warns):
    monkeypatch.setattr("somtab.run.webhook._PAUSES", (0, 0, 0))
    with webhook_receiver([503] * failures) as receiver:
        monkeypatch.setenv("SOMTAB_WEBHOOK_URL", receiver.url)
        webhook = Webhook(load_recipe("smoke"))
        webhook.send("failed", 7, "http://ada:pw@mlflow is away")
        webhook.close()
    text = "somtab run 'smoke' failed at step 7 of 40: http://***@mlflow is away"
    assert receiver.calls == [{"event": "failed", "run": "smoke", "step": 7, "total_steps": 40, "text": text}] * 3
    assert ("it answered 503" in caplog.text) == warns and receiver.secret not in caplog.text


def test_a_refused_start_is_told_to_the_webhook(tmp_path, monkeypatch):
    from somtab.distributed.train.pretrain import pretrain

    with webhook_receiver() as receiver, pytest.raises(InputError):
        monkeypatch.setenv("SOMTAB_WEBHOOK_URL", receiver.url)
        pretrain(load_recipe("smoke", [f"run.storage={tmp_path}", "tracking.uri=mlruns"]))
    (call,) = receiver.calls
    assert call["event"] == "failed" and "cannot use mlruns" in call["text"]


def test_a_webhook_that_is_no_web_address_is_refused_without_being_shown(monkeypatch):
    monkeypatch.setenv("SOMTAB_WEBHOOK_URL", "open-sesame")
    with pytest.raises(InputError, match="must start with http") as refusal:
        Webhook(load_recipe("smoke"))
    assert "sesame" not in str(refusal.value)
