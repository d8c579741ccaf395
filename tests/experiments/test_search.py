import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from somtab.config.sweep import load_sweep
from somtab.experiments.search import distinct_trials, from_simplex, propose, to_simplex, trial_name
from tests.experiments.trials import trial

EVERY_KIND = [
    "space.stage1.learning_rate.log_uniform=[1e-4,1e-2]",
    "space.stage1.warmup.uniform=[0.1,0.3]",
    "space.model.reader_blocks.integer=[1,3]",
    "space.stage1.rows.choice=[[32,64],[64,128]]",
    "space.prior.observation.converters=simplex",
]


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8), st.floats(0.01, 100))
@example([5e-324], 2.0)
@example([1e-89], 2.558743520168589)
def test_any_point_of_the_box_is_a_mixture(quantiles, concentration):
    weights = to_simplex(quantiles, concentration)
    assert len(weights) == len(quantiles) + 1
    assert min(weights) >= 0
    assert sum(weights) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("weights", [[0.4, 0.25, 0.15, 0.2], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
@pytest.mark.parametrize("concentration", [0.5, 1, 4])
def test_a_mixture_has_a_point_in_the_box(weights, concentration):
    assert to_simplex(from_simplex(weights, concentration), concentration) == pytest.approx(weights, abs=1e-4)


@pytest.mark.parametrize("concentration", [0.5, 1, 5])
def test_uniform_points_give_dirichlet_weights(concentration):
    draws = np.array([to_simplex(point, concentration) for point in np.random.default_rng(0).random((2000, 3))])
    for column in draws.T:
        assert stats.kstest(column, stats.beta(concentration, 3 * concentration).cdf).statistic < 0.04


@pytest.mark.parametrize("search", ["random", "optuna"])
def test_the_first_trial_is_the_papers_mixture_whatever_the_base_recipe_has(search, tmp_path):
    (tmp_path / "base.yaml").write_text("base: smoke\nprior: {mix: {dch_tailmix: 0, cauchy: 1}}")
    first = propose(load_sweep("smoke", [f"base={tmp_path}/base.yaml", f"search={search}", EVERY_KIND[0]]), 0, [])
    assert {key: list(value.values()) if isinstance(value, dict) else value for key, value in first.items()} == {
        "prior.graph_families": [0.4, 0.25, 0.15, 0.2],
        "prior.tail_regimes": [0.7, 0.2, 0.1],
        "prior.mix": [1, 0, 0],
        "stage1.learning_rate": 3e-3,
    }


def test_random_draws_cover_their_ranges_and_depend_on_the_seed_and_number_alone():
    sweep = load_sweep("smoke", EVERY_KIND)
    draws = [propose(sweep, number, []) for number in range(1, 101)]
    recipes = [sweep.varied(values) for values in draws]
    rates = [recipe.stage1.learning_rate for recipe in recipes]
    assert stats.kstest(rates, stats.loguniform(1e-4, 1e-2).cdf).statistic < 0.15
    assert stats.kstest([recipe.stage1.warmup for recipe in recipes], stats.uniform(0.1, 0.2).cdf).statistic < 0.15
    assert {recipe.model.reader_blocks for recipe in recipes} == {1, 2, 3}
    assert {recipe.stage1.rows for recipe in recipes} == {(32, 64), (64, 128)}
    assert propose(sweep, 5, [trial("other", [0.5], values=draws[0])]) == draws[4]
    assert propose(load_sweep("smoke", [*EVERY_KIND, "seed=1"]), 5, []) != draws[4]


def test_optuna_takes_every_kind_of_key_and_every_state_of_trial():
    sweep, trials = load_sweep("smoke", [*EVERY_KIND, "search=optuna"]), []
    for number, state in enumerate(["finished", "stopped", "failed", "running"] * 3):
        values = propose(sweep, number, trials)
        sweep.varied(values)
        assert values not in [earlier.values for earlier in trials]
        trials.append(trial(trial_name(number), [] if state == "failed" else [0.05 * number], state, values))


@pytest.mark.parametrize("metric", ["log_loss", "accuracy"])
def test_optuna_moves_towards_the_weights_that_score_well(metric):
    fixed = ["space.prior.mix=null", "space.prior.graph_families=null"]
    sweep, trials = load_sweep("smoke", [*fixed, "search=optuna", f"metric={metric}"]), []
    for number in range(30):
        values = propose(sweep, number, trials)
        trials.append(trial(trial_name(number), [values["prior.tail_regimes"]["pareto"]], values=values))
    # Random draws would average 1/3, with a standard error of 0.05.
    assert np.mean([late.values["prior.tail_regimes"]["pareto"] for late in trials[-20:]]) > 0.5


@pytest.mark.parametrize("search", ["random", "optuna"])
def test_choices_are_each_tried_once_and_a_variant_changes_keys_together(search):
    variants = "space.variant.choice=[{training.batch_size: 2, run.steps: 80}, {model: {width: 32}}]"
    sweep = load_sweep("smoke", ["space=null", variants, "space.seed.choice=[1,2]", "trials=9", f"search={search}"])
    tried = []
    for number in range(distinct_trials(sweep)):
        tried.append(trial(str(number), [0.5], values=propose(sweep, number, tried)))
    recipes = [sweep.varied(one.values) for one in tried]
    facts = [(one.training.batch_size, sum(one.stage_steps), one.model.width, one.seed) for one in recipes]
    assert facts[0] == (4, 40, 16, 42)
    assert sorted(facts[1:]) == [(2, 80, 16, 1), (2, 80, 16, 2), (4, 40, 32, 1), (4, 40, 32, 2)]
