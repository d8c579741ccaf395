import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from somtab.config.load import load_recipe
from somtab.training.batches import local_steps, make_batch, make_task
from somtab.training.schedule import Address, Schedule

PAPER = Schedule(load_recipe("paper"))


@pytest.mark.parametrize(
    ("step", "stage", "rate"),
    [
        (1, 1, 8e-4 / 6000),
        (3000, 1, 4e-4),
        (6000, 1, 8e-4),
        (6001 + 147_000, 1, 4e-4),
        (6001 + 98_000, 1, 6e-4),
        (300_000, 1, 0),
        (300_001, 2, 5e-5),
        (350_001, 2, 5e-6 + 4.5e-5 / 4),
        (400_000, 2, 5e-6),
    ],
)
def test_the_papers_learning_rates(step, stage, rate):
    assert PAPER.stage(step) == stage
    assert PAPER.learning_rate(step) == pytest.approx(rate, abs=1e-12)


@pytest.mark.parametrize(("first", "least_context"), [(1, 0.1), (300_001, 0.5)])
def test_shapes_follow_the_papers_table(first, least_context):
    rows, features, context = np.array([PAPER.shape(s, i) for s in range(first, first + 60) for i in range(64)]).T
    assert stats.kstest(rows, stats.loguniform(400, 8192).cdf).pvalue > 0.01
    assert stats.kstest(context / rows, stats.uniform(least_context, 0.9 - least_context).cdf).pvalue > 0.01
    assert (features.min(), features.max()) == (2, 100)
    assert stats.chisquare(np.bincount(features)[2:]).pvalue > 0.01
    assert abs(np.corrcoef(rows, features)[0, 1]) < 0.06


@given(st.integers(1, 400_000), st.integers(1, 64))
def test_every_micro_batch_is_dealt_once_and_no_rank_is_idle(step, ranks):
    hands = PAPER.deal(step, ranks)
    assert sorted(index for hand in hands for index in hand) == list(range(64))
    assert len(hands) == ranks and all(hands)


def test_dealing_by_cost_evens_the_ranks_out():
    for step in range(1, 11):
        loads = [sum(PAPER.flops(PAPER.shape(step, index)) for index in hand) for hand in PAPER.deal(step, 4)]
        assert max(loads) / np.mean(loads) < 1.01


def test_a_stage_can_be_left_out():
    only_second = Schedule(load_recipe("smoke", ["stage1.steps=0"]))
    assert (only_second.total_steps, only_second.stage(1)) == (10, 2)
    assert only_second.learning_rate(1) == pytest.approx(2e-4)


def test_checkpoints_fall_on_the_interval_and_on_each_stages_end():
    schedule = Schedule(load_recipe("smoke", ["run.checkpoint_every=16"]))
    assert [step for step in range(1, 41) if schedule.checkpoint_due(step)] == [16, 30, 32, 40]


def test_a_batch_holds_the_tasks_of_its_addresses():
    recipe = load_recipe("smoke", ["training.micro_batch=2"])
    batch = make_batch(recipe, 35, 1)
    assert batch.addresses == [Address(42, 2, 35, 2), Address(42, 2, 35, 3)]
    assert not np.array_equal(batch.X[0], batch.X[1])
    for X, y, width, address in zip(batch.X, batch.y, batch.n_features, batch.addresses, strict=True):
        task = make_task(recipe, address)
        assert np.array_equal(X[:, :width], task.X) and not X[:, width:].any()
        assert np.array_equal(y, task.y) and task.n_context == batch.n_context


def test_the_tasks_do_not_depend_on_the_number_of_ranks():
    recipe = load_recipe("smoke")
    alone = next(local_steps(recipe, first_step=7))
    shared = [batch for rank in range(3) for batch in next(local_steps(recipe, 7, rank, 3))]
    for expected, found in zip(alone, sorted(shared, key=lambda batch: batch.index), strict=True):
        assert np.array_equal(expected.X, found.X)
