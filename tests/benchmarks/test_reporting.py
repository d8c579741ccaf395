"""The benchmarks' bookkeeping, on made-up times: turns, medians, ratios and the published page."""

import json
import os

import pytest
import torch

from benchmarks import __main__ as runner
from benchmarks import figures, harness, report
from benchmarks.harness import OURS, THEIRS, THEIRS_DEFAULT
from somtab.errors import InputError, SomtabError


def predict_result(ratios):
    def side(seconds):
        return {"seconds": seconds, "peak_bytes": 1e8, "runs": [seconds]}

    points = [{"context": 512 << i, "sides": {OURS: side(1), THEIRS: side(ratio)}} for i, ratio in enumerate(ratios)]
    return {"points": points, "machine": "a laptop"}


@pytest.mark.parametrize(
    ("times", "thorough", "medians"),
    [([1, 4, 9, 6, 2, 5], False, [2, 5]), ([30, 20], False, [30, 20]), ([30, 20, 1, 2, 3, 4], True, [3, 4])],
)
def test_sides_take_turns_and_the_median_counts(monkeypatch, times, thorough, medians):
    clock = iter(times)
    monkeypatch.setattr(harness, "once", lambda *_: {"seconds": next(clock), "peak_bytes": 0})
    results = harness.compare("title", {"a": list, "b": list}, harness.Options(thorough=thorough))
    assert [side["seconds"] for side in results.values()] == medians
    assert results["a"]["runs"] == times[::2]


@pytest.mark.parametrize(("ratios", "mean"), [([8, 2], 4), ([1.2, 1.2], 1.2), ([8, 0.5], 2)])
def test_prediction_is_given_on_average_and_at_its_worst_size(ratios, mean):
    (row,) = figures.ROWS["predict"](predict_result(ratios))
    assert row.measured.startswith(f"{mean:.2f}x (from {min(ratios):.2f}")


def test_the_days_of_paper_fast_are_a_share_of_those_of_paper():
    side = {"flops": 1e12, "moved_bytes": 1e9, "peak_bytes": 1e9}
    counted = {"paper": side | {"seconds": 4}, "paper-fast": side | {"seconds": 1}}
    table = report._days({"launches": counted, "sizing": {"clusters": [{"days": 20}]}})
    assert [line.split("|")[-2].strip() for line in table.splitlines()[2:]] == ["20", "5"]


@pytest.fixture
def page(tmp_path, monkeypatch):
    page = tmp_path / "performance.md"
    page.write_text(runner.PAGE.read_text())
    monkeypatch.setattr(runner, "PAGE", page)
    monkeypatch.setattr(runner, "PUBLISHED", tmp_path / "results.json")
    return page


def test_publishing_replaces_its_own_figures_and_keeps_the_rest(page, tmp_path):
    runner.publish({"largest-task": {"peak_bytes": 21e9, "machine": "a server"}, "predict": predict_result([77, 77])})
    runner.publish({"predict": predict_result([88, 88])})
    text = page.read_text()
    assert "88.00x" in text and "77.00x" not in text
    assert "| 21.0 GB |" in text and "| a server | `largest-task` |" in text
    assert (tmp_path / report.PLOT).read_bytes().startswith(b"\x89PNG")


def test_machines_with_and_without_bfloat16_each_keep_their_figure(page):
    for precision, ratio in (("bfloat16", 66), ("float32", 77), ("int16", 88)):
        points = [{"context": 640, "sides": {"auto": {"seconds": 1}, THEIRS_DEFAULT: {"seconds": ratio}}}]
        runner.publish({"auto": {"points": points, "precision": precision, "machine": "a laptop"}})
    text = page.read_text()
    assert "66.00x" in text and "88.00x" in text and "77.00x" not in text


def test_the_page_shows_the_published_results():
    page = runner.PAGE.read_text()
    assert report.fill(page, report.for_the_page(json.loads(runner.PUBLISHED.read_text()))) == page


def test_a_lost_marker_is_an_error():
    with pytest.raises(SomtabError, match="lost its marker"):
        report.fill("# Performance", {"figures": "text"})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["predic"], "no benchmark 'predic'"), (["--trial", "--publish"], "cannot be published"), (["--threads=0"], "1")],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message):
    with pytest.raises(InputError, match=message):
        runner.main(arguments)


def describe_process(options):
    if options.thorough:
        raise InputError("no such table")
    return {"id": os.getpid(), "threads": torch.get_num_threads()}


@pytest.mark.slow
def test_a_benchmark_has_its_own_process_with_the_same_threads_and_errors(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    process = harness.in_a_new_process(describe_process, harness.Options())
    assert process["id"] != os.getpid()
    assert process["threads"] == 3
    with pytest.raises(InputError, match="no such table"):
        harness.in_a_new_process(describe_process, harness.Options(thorough=True))
