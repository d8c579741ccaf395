import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from somtab.config.load import load_recipe
from somtab.config.prior import PriorConfig
from somtab.config.training import StageConfig
from somtab.errors import InputError
from somtab.prior import functions, latents, matrices, observation, sample_task
from somtab.prior.generate import draw_components, generate_task
from somtab.prior.sample import draw_shape
from tests.prior.support import assert_follows, assert_shares, assert_valid, configured, fresh_draws, only

PRIORS = ["dch_tailmix", "cauchy", "scm_tree"]
PINNED = Path(__file__).parents[1] / "fixtures" / "prior-v1" / "tasks.json"
DIGEST = """
import hashlib, sys
from somtab.prior import sample_task
digest = hashlib.sha256()
for prior in "dch-tailmix", "cauchy", "scm-tree":
    for seed in range(4):
        task = sample_task(seed, rows=1501, features=30, prior=prior)
        digest.update(task.X.tobytes() + task.y.tobytes() + repr(task.info).encode())
print(digest.hexdigest(), "torch" in sys.modules)
"""


def same(first, second):
    return np.array_equal(first.X, second.X) and np.array_equal(first.y, second.y) and first.info == second.info


@given(st.integers(0, 2**64), st.integers(4, 300), st.integers(1, 40), st.sampled_from(PRIORS))
def test_any_shape_gives_a_valid_task(seed, rows, features, prior):
    task = sample_task(seed, rows, features, prior)
    assert_valid(task, rows, features, task.n_context)
    assert task.info["prior"] == prior
    assert json.loads(json.dumps(task.info)) == task.info


@pytest.mark.parametrize("pinned", json.loads(PINNED.read_text()), ids=lambda pinned: str(pinned["arguments"]))
def test_a_key_still_gives_the_task_it_always_gave(pinned):
    """If this fails, the runs of recipes that name no later key see other data than they used to."""
    arguments = pinned["arguments"]
    task = sample_task(**arguments | {"prior": configured({"mix": only(arguments["prior"].replace("-", "_"))})})
    assert task.info == pinned["info"]
    # Another CPU rounds differently, which can move a row across a threshold.
    assert np.isclose(task.X[:8], pinned["X"], atol=0.02).mean() >= 0.9
    assert np.mean(task.y[:40] == pinned["y"]) >= 0.9


@pytest.mark.slow
def test_tasks_are_bit_identical_in_any_process_and_need_no_torch():
    printed = [
        subprocess.run(
            [sys.executable, "-c", DIGEST],
            env=os.environ | {"PYTHONHASHSEED": count, "OMP_NUM_THREADS": count, "OPENBLAS_NUM_THREADS": count},
            capture_output=True,
            text=True,
            check=True,
        ).stdout
        for count in ("1", "3")
    ]
    assert printed[0] == printed[1] and printed[0].endswith(" False\n")


def test_the_callers_settings_neither_change_a_task_nor_are_changed():
    expected = [sample_task(seed, 700, 8) for seed in range(6)]
    with threadpool_limits(2), np.errstate(all="raise"), ThreadPoolExecutor(3) as pool:
        np.setbufsize(32)
        before = threadpool_info(), np.geterr(), np.getbufsize()
        assert same(sample_task(0, 700, 8), expected[0])
        assert all(map(same, pool.map(lambda seed: sample_task(seed, 700, 8), range(6)), expected))
        assert (threadpool_info(), np.geterr(), np.getbufsize()) == before
    assert not same(expected[0], expected[1])


def test_components_are_drawn_with_the_papers_shares():
    plans = [
        draw_components(draws) for draws in fresh_draws(9000, {"mix": dict(zip(PRIORS, (0.5, 0.2, 0.3), strict=True))})
    ]
    assert_shares((plan.prior for plan in plans), {"dch_tailmix": 0.5, "cauchy": 0.2, "scm_tree": 0.3})
    ours = [plan for plan in plans if plan.prior == "dch_tailmix"]
    assert_shares((p.graph_family for p in ours), {"controlled": 0.4, "modular": 0.25, "low_rank": 0.15, "dense": 0.2})
    assert_shares((p.tail_regime for p in ours), {"independent_t": 0.7, "hierarchical_t": 0.2, "pareto": 0.1})
    assert_shares((p.scm_kind for p in plans if p.prior == "scm_tree"), {"mlp": 0.7, "tree": 0.3})


def test_every_branch_is_reached(monkeypatch):
    config, reached = configured(), set()
    tables = [
        (functions.FUNCTIONS, config.functions.families),
        (matrices.MATRICES, config.functions.matrices),
        (matrices.ACTIVATIONS, config.functions.activations),
        (latents.ROOTS, config.latents.roots),
        (latents.COMBINATIONS, config.latents.combinations),
        (observation.CONVERTERS, config.observation.converters),
    ]
    for index, (table, weights) in enumerate(tables):
        assert set(table) == set(weights.weights())
        for name, real in table.items():
            monkeypatch.setitem(
                table, name, lambda *args, key=(index, name), real=real: reached.add(key) or real(*args)
            )
    infos = [generate_task(config, (key,), 40, 5, 20).info for key in range(60)]
    assert len(reached) == 8 + 5 + 7 + 4 + 4 + 2
    assert any(info["computed_nodes"] < info["nodes"] for info in infos)


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS)
def test_most_tasks_can_be_learned(prior):
    from sklearn.ensemble import ExtraTreesRegressor

    skills = []
    for seed in range(60):
        task = sample_task(seed, 400, 10, prior, n_context=200)
        context, queries = np.split(np.eye(task.info["classes"])[task.y], 2)
        forest = ExtraTreesRegressor(8, min_samples_leaf=3, random_state=0).fit(task.X[:200], context)
        skills.append(
            1 - ((forest.predict(task.X[200:]) - queries) ** 2).sum() / ((context.mean(0) - queries) ** 2).sum()
        )
    assert np.median(skills) > 0.1  # Unrelated labels score below 0.


@pytest.mark.slow
@pytest.mark.parametrize("count", [1500, pytest.param(20_000, marks=pytest.mark.soak)])
def test_many_small_tasks_in_a_row(count):
    config, stage = configured(), StageConfig(rows=(32, 64), features=(2, 6), context_fraction=(0.3, 0.7))
    infos = []
    for key in range(count):
        shape = draw_shape((key, 0), stage)
        task = generate_task(config, (key,), *shape)
        assert_valid(task, *shape)
        infos.append(task.info | {"features": shape[1]})
    assert_shares((i["graph_family"] for i in infos), config.graph_families.weights())
    assert_shares((i["tail_regime"] for i in infos), config.tail_regimes.weights())
    assert_shares((i["sampled_classes"] for i in infos), {2: 5 / 9} | dict.fromkeys(range(3, 11), 1 / 18))
    assert {i["classes"] for i in infos} == set(range(2, 11))
    assert max(i["attempts"] for i in infos) < config.validity.max_attempts / 10
    # The rate is clip(U(-0.5, 1.2), 0, 1), whose mean is 0.7 / 1.7, and a tenth of the other columns are binned.
    categorical = np.mean([i["categorical_features"] / i["features"] for i in infos])
    assert categorical == pytest.approx(0.7 / 1.7 + 0.1 / 1.7, abs=0.02)


def test_sizes_left_out_are_drawn_as_in_stage_1():
    rows, features, context = np.array([draw_shape((key,), StageConfig()) for key in range(1500)]).T
    assert_follows(rows, stats.loguniform(400, 8192).cdf)
    assert_follows(context / rows, stats.uniform(0.1, 0.8).cdf)
    assert set(features) == set(range(2, 101))
    assert len(sample_task(features=2, n_context=9000).y) >= 10_000


def test_a_prior_is_a_name_in_either_spelling_or_a_recipe_section():
    section = load_recipe("paper", [f"prior.mix={only('scm_tree')}"]).prior
    tasks = [sample_task(3, 50, 4, prior) for prior in ("scm-tree", "scm_tree", section)]
    assert same(tasks[0], tasks[1]) and same(tasks[0], tasks[2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": "gauss"}, "unknown prior 'gauss'.*'dch-tailmix', 'cauchy', 'scm-tree'"),
        ({"rows": 3}, "rows must be a whole number of at least 4"),
        ({"rows": 100.5}, "rows must be"),
        ({"features": 0}, "features must be"),
        ({"seed": -1}, "seed must be"),
        ({"seed": None}, "seed must be"),
        ({"rows": 10, "n_context": 9}, "2 query rows"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        sample_task(**arguments)


def test_the_keys_beyond_the_paper_keep_their_stored_tasks():
    for stored in json.loads((PINNED.parents[1] / "prior-v2" / "tasks.json").read_text()):
        prior = PriorConfig.model_validate(stored["prior"])
        task = sample_task(stored["seed"], rows=150, features=5, prior=prior, task=stored["task"])
        assert task.n_context == stored["n_context"]
        np.testing.assert_allclose(task.X[:4], stored["X"], atol=5e-3)
        np.testing.assert_allclose(task.y[:12], stored["y"], atol=5e-3)
