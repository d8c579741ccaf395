import os
import signal

import pytest

from somtab.cli.main import main
from somtab.distributed.tasks import generate
from somtab.distributed.tasks.generate import generate_corpus
from somtab.errors import SomtabError
from somtab.storage.folder import open_folder
from somtab.training.corpus_writer import CorpusWriter
from tests.training.corpora import contents, short_recipe, write_corpus

pytestmark = [pytest.mark.cluster, pytest.mark.usefixtures("ray_cluster")]

SHORT = ["smoke", "run.steps=6", "training.batch_size=4", "training.micro_batch=2"]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("expected")
    write_corpus(short_recipe(), folder, shard_tasks=4)
    return contents(folder)


def writer(folder, kind=CorpusWriter):
    return kind(short_recipe("workers.prior=1"), open_folder(folder), 24, 4)


def test_an_interrupted_corpus_is_finished_by_more_actors(tmp_path, expected, capsys):
    def interrupt(tasks):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        generate_corpus(writer(tmp_path), interrupt)
    with pytest.raises(SystemExit, match="0"):
        main(["generate", *SHORT, "workers.prior=2", "--tasks=24", f"--out={tmp_path}"])
    assert contents(tmp_path) == expected
    printed = capsys.readouterr()
    assert "Resuming: 4 of 24 tasks" in printed.err
    assert "holds 24 tasks in 6 shards" in printed.out
    assert printed.out.endswith(f"run.corpus={tmp_path}\n")


def test_a_killed_actor_is_replaced(tmp_path, tmp_path_factory, expected, caplog):
    done, killed = [], tmp_path_factory.mktemp("marks") / "killed"

    class KilledOnce(CorpusWriter):
        def write_shard(self, shard):
            if shard == 2 and not killed.exists():
                killed.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            super().write_shard(shard)

    generate_corpus(writer(tmp_path, KilledOnce), done.append)
    assert "A prior worker was lost" in caplog.text
    assert sum(done) == 24
    assert contents(tmp_path) == expected


def test_a_regression_corpus_is_that_of_one_process(tmp_path):
    write_corpus(short_recipe("task=regression"), tmp_path / "expected", shard_tasks=4)
    with pytest.raises(SystemExit, match="0"):
        main(["generate", *SHORT, "task=regression", "--tasks=24", "--shard-tasks=4", f"--out={tmp_path}/made"])
    assert contents(tmp_path / "made") == contents(tmp_path / "expected")


def test_an_actors_error_ends_the_command_in_one_line(tmp_path):
    with pytest.raises(SomtabError, match=r"^a prior node cannot see .* are kept\.$"):
        generate_corpus(writer(tmp_path), lambda tasks: (tmp_path / "_manifest.json").unlink())


def test_actors_that_never_start_are_not_awaited_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(generate, "prior_selector", lambda: {"somtab/role": "absent"})
    monkeypatch.setattr(generate, "_WAIT_SECONDS", 0.03)
    with pytest.raises(SomtabError, match=r"no prior worker has answered.*CPUs"):
        generate_corpus(writer(tmp_path))
