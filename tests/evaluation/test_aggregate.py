import numpy as np
import pytest

from somtab.evaluation.aggregate import bootstrap, compare, improvability, normalized, pareto_front, wins
from tests.evaluation.helpers import row

# Three methods on four data sets: no tie, a tie for best, a tie of all, and a best method with no error.
LOSSES = np.array([[0.2, 0.4, 1.0], [0.5, 0.5, 2.0], [0.3, 0.3, 0.3], [0.4, 0.0, 0.1]])


def values(estimates):
    return [estimate.value for estimate in estimates]


def test_normalized_log_loss_worked_on_paper():
    np.testing.assert_allclose(normalized(LOSSES), [[0, 0.25, 1], [0, 0, 1], [0, 0, 0], [1, 0, 0.25]])


def test_improvability_worked_on_paper():
    np.testing.assert_allclose(improvability(LOSSES), [[0, 0.5, 0.8], [0, 0, 0.75], [0, 0, 0], [1, 0, 1]])


def test_win_rates_worked_on_paper():
    np.testing.assert_allclose(wins(LOSSES).sum(axis=0), [[2, 2, 2.5], [2, 2, 3.5], [1.5, 0.5, 2]])


def test_rounding_does_not_break_a_tie():
    losses = np.array([[0.1 + 0.2, 0.3]])
    assert (wins(losses) == 0.5).all()
    assert not normalized(losses).any()


def test_the_comparison_holds_the_means_of_those_cases():
    comparison = compare([row(f"d{d}", "abc"[m], loss) for (d, m), loss in np.ndenumerate(LOSSES)])
    assert values(comparison.metrics["normalized_log_loss"]) == pytest.approx([1 / 4, 0.25 / 4, 2.25 / 4])
    assert values(comparison.metrics["improvability"]) == pytest.approx([1 / 4, 0.5 / 4, 2.55 / 4])
    assert values(comparison.wins[1]) == [0.5, 0.5, 0.875]


def test_time_is_the_median_for_a_thousand_context_rows():
    cases = [(1.0, 500, 10.0), (3.0, 6000, 20.0), (90.0, 1000, 900.0)]
    rows = [row(f"d{n}", "a", seconds=s, context_rows=n, peak_memory_mb=mb) for s, n, mb in cases]
    metrics = compare(rows).metrics
    assert values(metrics["seconds_per_1k"]) == [2.0]
    assert values(metrics["peak_memory_mb"]) == [20.0]
    assert "normalized_log_loss" not in metrics  # It would be 0 for any method on its own.


def test_only_data_sets_that_every_method_finished_count():
    rows = [
        *(row("easy", "a", 0.1), row("easy", "b", 0.2), row("easy", "never", status="failed")),
        *(row("hard", "a", 9.0), row("hard", "b", status="failed"), row("hard", "never", status="failed")),
        *(row("half", "a", 5.0), row("half", "b", 5.0), row("half", "b", split=1, status="failed")),
    ]
    comparison = compare(rows)
    assert (comparison.methods, comparison.datasets) == (["a", "b"], ["easy"])
    assert values(comparison.metrics["log_loss"]) == [0.1, 0.2]


def test_nothing_in_common_gives_no_figures():
    rows = [row("x", "a"), row("x", "b", status="failed"), row("y", "a", status="failed"), row("y", "b")]
    assert compare(rows).metrics == {}
    assert compare([row("x", "a", status="skipped")]).methods == []


def test_a_data_set_counts_once_however_many_splits_it_has():
    rows = [*(row("many", "a", loss, split=split) for split, loss in enumerate([1, 2, 3])), row("one", "a", 4)]
    assert values(compare(rows).metrics["log_loss"]) == [3.0]


@pytest.mark.parametrize(("by", "rate"), [("log-loss", 1.0), ("accuracy", 0.0), ("tabarena", 0.5)])
def test_the_error_behind_the_wins_can_be_chosen(by, rate):
    rows = [
        *(row("binary", "a", 0.1, accuracy=0.7, roc_auc=0.8), row("binary", "b", 0.2, accuracy=0.9, roc_auc=0.9)),
        *(row("many", "a", 0.1, accuracy=0.7), row("many", "b", 0.2, accuracy=0.9)),
    ]
    assert compare(rows, by).wins[0][1].value == rate


def test_the_interval_has_the_width_that_theory_gives():
    sample = np.random.default_rng(1).normal(size=(200, 1))
    ((mean, low, high),) = bootstrap(sample)
    assert [mean - low, high - mean] == pytest.approx([1.96 * sample.std() / 200**0.5] * 2, rel=0.1)


def test_intervals_of_few_data_sets():
    assert bootstrap(np.array([[0.0], [1.0]])) == [(0.5, 0.0, 1.0)]
    assert np.isnan(bootstrap(np.array([[0.7]]))[0][1:]).all()


def test_the_pareto_front_keeps_equal_points_and_drops_dominated_ones():
    assert pareto_front([(3, 1), (1, 5), (2, 5), (3, 1), (4, 2), (2, 3)]) == [1, 5, 0, 3]
