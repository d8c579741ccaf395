import numpy as np
import pytest
from scipy import stats

from somtab.config.prior.functions import RootFamilies
from somtab.prior.draws import random_stream
from tests.prior.support import assert_follows, assert_shares, fresh_draws, make_draws


def test_keys_that_numpy_would_confuse_give_different_streams():
    keys = [(1,), (1, 0), (1, 0, 0), (1, 1), (1 + 2**32,), (11,), (0, 1), ()]
    assert len({random_stream(key).random() for key in keys}) == len(keys)
    assert random_stream(np.array([3, 4])).random() == random_stream((3, 4)).random()


def test_unnamed_draws_follow_their_stated_distributions():
    draws = make_draws()
    assert_follows([draws.uniform((-4, -0.5)) for _ in range(3000)], stats.uniform(-4, 3.5).cdf)
    assert_follows([draws.log_uniform((0.2, 5)) for _ in range(3000)], stats.loguniform(0.2, 5).cdf)
    assert_shares((draws.integer((2, 5)) for _ in range(3000)), dict.fromkeys(range(2, 6), 0.25))
    logarithmic = {k: np.log((k + 1) / k) / np.log(33 / 2) for k in range(2, 33)}
    assert_shares((draws.log_integer((2, 32)) for _ in range(5000)), logarithmic)


def test_named_draws_follow_the_beta_hierarchy():
    pairs = np.array(
        [[d.uniform((0, 1), "a"), d.uniform((0, 1), "a"), d.uniform((0, 1), "b")] for d in fresh_draws(5000)]
    )
    # With t uniform, Var(t) = 1/12 is shared, and E[t(1-t)/(s+1)] = E[1/(s+1)]/6 is each draw's own.
    own = stats.loguniform(0.1, 1e4).expect(lambda s: 1 / (s + 1), points=[1, 10, 100]) / 6
    covariance = np.cov(pairs.T)
    assert covariance[0, 0] == pytest.approx(1 / 12 + own, abs=0.005)
    assert covariance[0, 1] == pytest.approx(1 / 12, abs=0.005)
    assert covariance[0, 2] == pytest.approx(0, abs=0.006)


def test_named_integers_reach_both_ends_and_never_pass_them():
    assert {draws.log_integer((1, 3), "depth") for draws in fresh_draws(500)} == {1, 2, 3}


def test_shared_choices_are_even_over_tasks_and_uneven_within_one():
    options = RootFamilies(ball=0)
    pairs = [[draws.shared_choice(options, "root") for _ in range(2)] for draws in fresh_draws(3000)]
    assert_shares((first for first, _ in pairs), {"gaussian": 1 / 3, "cube": 1 / 3, "covariance": 1 / 3})
    assert np.mean([first == second for first, second in pairs]) > 0.45  # Fixed weights would give 1/3.


@pytest.mark.parametrize("shape", [(7, 9), (3, 33_333)], ids=["ziggurat", "box-muller"])
def test_normal_values_are_independent_standard_gaussians(shape):
    values = make_draws().normal(*shape)
    assert values.shape == shape and values.dtype == np.float32
    assert_follows(values, stats.norm.cdf)
    half = (values.size + 1) // 2
    first, second = values.ravel()[: half - 1], values.ravel()[half:]
    assert abs(np.corrcoef(first**2, second**2)[0, 1]) < 4 / np.sqrt(half)


@pytest.mark.parametrize(("size", "count"), [(5, 3), (5, 9), (1000, 40), (300, 400), (0, 2)])
def test_a_subset_has_no_repeats(size, count):
    chosen = make_draws().subset(size, count).tolist()
    assert len(chosen) == len(set(chosen) & set(range(size))) == min(size, count)
