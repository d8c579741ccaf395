import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from somtab.errors import InputError
from somtab.evaluation.aggregate import compare_tasks
from somtab.evaluation.data.datasets import DatasetSource
from somtab.evaluation.data.sources import find_sources
from somtab.evaluation.device import choose_device
from somtab.evaluation.harness import Evaluation, Options
from somtab.evaluation.measure import Measurement
from somtab.evaluation.methods import model_methods
from somtab.evaluation.metrics import Scores
from somtab.evaluation.results import ResultsFolder
from somtab.evaluation.worker import Failure
from somtab.report.evaluation import caveats
from somtab.storage.folder import open_folder
from somtab.storage.table_checksum import table_checksum
from tests.evaluation.helpers import base_rates, dataset, read_results, table, write_tables

FIXTURE = Path(__file__).parents[1] / "fixtures" / "results-v1"
SOURCES = [DatasetSource(name, partial(dataset, name, seed=seed)) for seed, name in enumerate("ab")]
MEASURED = Measurement(Scores(0.5, 0.5, 1.0), None, 2.0, 3.0)


def run(out, sources=SOURCES, methods=None, outcome=lambda job: MEASURED, **options):
    """Return the rows, and which (data set, method) pairs were really run."""
    ran = []

    def executor(jobs):
        for job in jobs:
            ran.append((job.dataset.name, job.method.name))
            yield job, outcome(job)

    evaluation = Evaluation(sources, methods or [base_rates("m")], ResultsFolder(open_folder(out)), Options(**options))
    return evaluation.run(executor), ran


def test_a_rerun_measures_only_what_is_new(tmp_path):
    first, _ = run(tmp_path)
    assert run(tmp_path) == (first, [])
    rows, ran = run(tmp_path, methods=[base_rates("m"), base_rates("new", version="2")])
    assert ran == [("a", "new"), ("b", "new")]
    assert [line["method"] for line in read_results(tmp_path)] == [row.method for row in rows] == ["m", "new"] * 2


@pytest.mark.cluster
def test_results_on_s3_resume(s3):
    first, ran = run(f"{s3.uri}/results")
    assert len(ran) == 2 and run(f"{s3.uri}/results") == (first, [])
    assert open_folder(s3.uri).read("results/results.csv").count(b"\n") == 3


def test_rows_are_saved_as_they_come(tmp_path):
    def interrupted(job):
        if job.dataset.name == "b":
            raise KeyboardInterrupt
        return MEASURED

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, outcome=interrupted)
    assert [line["dataset"] for line in read_results(tmp_path)] == ["a"]
    assert run(tmp_path)[1] == [("b", "m")]


@pytest.mark.parametrize(
    "change",
    [
        {"methods": [base_rates("m", version="2")]},
        {"methods": [base_rates("m", identity={"n_estimators": 1})]},
        {"methods": [base_rates("m", uses_gpu=True)], "device": "cuda"},
        {"sources": [DatasetSource(name, partial(dataset, name, seed=9)) for name in "ab"]},
        {"max_context": 20},
        {"max_queries": 20},
        {"seed": 1},
        {"threads": 2},
        {"time_limit": 1.0},
    ],
)
def test_stale_rows_are_neither_reused_nor_lost(tmp_path, change):
    first, _ = run(tmp_path)
    rows, ran = run(tmp_path, **change)
    assert len(rows) == len(ran) == len(read_results(tmp_path)) == 2
    assert run(tmp_path) == (first, [])


@pytest.mark.parametrize("change", [{"max_context": 10_000}, {"device": "cuda"}, {"methods": [base_rates("renamed")]}])
def test_a_change_that_cannot_matter_measures_nothing(tmp_path, change):
    run(tmp_path)
    rows, ran = run(tmp_path, **change)
    assert ran == [] and rows[0].method == change.get("methods", [base_rates("m")])[0].name


def test_a_failure_is_a_row_and_is_tried_again(tmp_path):
    run(tmp_path, outcome=lambda job: Failure("out of memory") if job.dataset.name == "a" else MEASURED)
    line = read_results(tmp_path)[0]
    assert (line["status"], line["error"], line["accuracy"]) == ("failed", "out of memory", "")
    assert run(tmp_path)[1] == [("a", "m")]


def test_unreadable_and_regression_data_sets_are_rows(tmp_path):
    data = write_tables(tmp_path / "data", "good")
    (data / "broken.parquet").write_bytes(b"PAR1")
    table().assign(target=[0.5, 1.5] * 45).to_parquet(data / "prices.parquet")
    rows, _ = run(tmp_path / "out", find_sources(data))
    assert [(row.dataset, row.status) for row in rows] == [("broken", "failed"), ("good", "ok"), ("prices", "skipped")]
    assert "broken.parquet" in rows[0].error and "regression" in rows[2].error


def test_a_model_is_flagged_on_the_table_that_it_was_trained_on_even_from_stored_rows(tmp_path, tiny_model, caplog):
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    assert not any(row.trained_on_it for row in run(tmp_path, methods=model_methods([f"m={folder}"]), max_context=9)[0])
    document, training_rows = json.loads((folder / "config.json").read_text()), table(1).query("split == 'train'")
    checksum = table_checksum(training_rows.drop(columns=["target", "split"]))
    document["metadata"]["trained_on"] = [{"name": "under another name", "checksum": checksum}]
    (folder / "config.json").write_text(json.dumps(document))
    rows, ran = run(tmp_path, methods=model_methods([f"m={folder}"]), max_context=9)
    assert ([row.trained_on_it for row in rows], ran) == ([False, True], [])
    assert "m was trained on b" in caplog.text and "m was trained on b." in caveats(rows, compare_tasks(rows))[0]


def test_a_damaged_row_is_measured_again(tmp_path, caplog):
    run(tmp_path)
    next((tmp_path / "rows").iterdir()).write_text('{"format_version": 1, "data')
    assert len(run(tmp_path)[1]) == 1
    assert "damaged" in caplog.text


def test_results_of_version_1_still_open():
    (row,) = ResultsFolder(open_folder(FIXTURE)).stored.values()
    assert (row.dataset, row.method, row.status, row.context_rows) == ("iris", "random-forest", "ok", 100)
    assert float(read_results(FIXTURE)[0]["log_loss"]) == row.log_loss


def test_results_of_a_newer_version_are_refused(tmp_path):
    out = shutil.copytree(FIXTURE, tmp_path / "out")
    (out / "rows" / "next.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(InputError, match=r"format version 3.*Upgrade"):
        run(out)


def test_somebody_elses_results_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("my,own\n1,2\n")
    with pytest.raises(InputError, match="not written by somtab"):
        run(tmp_path)
    assert (tmp_path / "results.csv").read_text() == "my,own\n1,2\n"


def test_two_methods_of_one_name_are_refused(tmp_path):
    with pytest.raises(InputError, match="two methods are named 'm'"):
        run(tmp_path, methods=[base_rates("m"), base_rates("m", version="2")])


def test_the_device_is_chosen_for_neural_methods_only():
    trees = base_rates()
    network = replace(trees, uses_gpu=True)
    assert choose_device("auto", [trees, network], lambda: True) == "cuda"
    assert choose_device("auto", [trees], lambda: True) == choose_device("auto", [network], lambda: False) == "cpu"
    with pytest.raises(InputError, match="needs a GPU"):
        choose_device("cuda", [network], lambda: False)
