import contextlib
from dataclasses import replace
from math import log

import psutil
import pytest

from somtab.evaluation import measure
from somtab.evaluation.methods import Runtime
from somtab.evaluation.worker import Failure, FitJob, Workers
from tests.evaluation.helpers import BaseRates, base_rates, dataset


def job(behaviour="behaves", **fields):
    data = dataset(classes=2, rows=6)
    data = replace(data, X_context=data.X_context.assign(**{behaviour: 0}), y_context=data.y_context * 0 + [0, 0, 1, 1])
    return FitJob(**{"key": "key", "method": base_rates(), "dataset": data, "runtime": Runtime(), **fields})


@pytest.fixture(scope="module")
def workers():
    with contextlib.closing(Workers()) as workers:
        yield workers


def test_a_method_that_raises_or_gives_nan_fails_with_the_reason(workers):
    assert workers.run(job("raises")) == Failure("ValueError: too many features")
    assert "NaN" in workers.run(job("nan")).reason
    assert workers.run(job()).scores.log_loss == pytest.approx(log(2))


def test_a_warning_is_reported_each_time(workers):
    outcomes = [workers.run(job(behaviour)) for behaviour in ("warns", "behaves", "warns")]
    assert [outcome.warning for outcome in outcomes] == ["using half of the rows", "", "using half of the rows"]


def test_peak_memory_is_that_of_this_fit_alone(workers):
    assert workers.run(job("allocates")).peak_memory_mb == pytest.approx(100, abs=10)
    assert workers.run(job()).peak_memory_mb < 10


def test_peak_memory_is_sampled_where_the_kernel_keeps_no_mark(monkeypatch, tmp_path):
    class Holds(BaseRates):
        def fit(self, X, y):
            super().fit(X, y)
            self.memory = b"x" * 100_000_000

    monkeypatch.setattr(measure, "_CLEAR_REFS", tmp_path / "absent")
    result = measure.measure(replace(base_rates(), build=Holds), job().dataset, Runtime())
    assert result.peak_memory_mb == pytest.approx(100, abs=10)


@pytest.mark.slow
def test_a_crash_or_a_hang_costs_one_job(workers):
    crash = workers.run(job("crashes")).reason
    assert "signal 9" in crash and "memory" in crash and "last words" in crash
    assert workers.run(job("hangs", time_limit=0.2)) == Failure("stopped at the time limit of 0.2 s")
    assert workers.run(job()).scores.log_loss == pytest.approx(log(2))


@pytest.mark.slow
def test_a_method_that_cannot_start_leaves_no_process():
    before = set(psutil.Process().children())
    with contextlib.closing(Workers()) as workers:
        outcome = workers.run(job(method=replace(base_rates(), build=divmod)))
        assert outcome.reason.startswith("could not start: TypeError")
        assert set(psutil.Process().children()) <= before
