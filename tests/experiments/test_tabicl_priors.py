"""The two arms of the ablation that draw from tabicl's generators."""

import numpy as np
import pytest

from somtab.config.ablation import load_ablation
from somtab.experiments import tabicl_priors
from somtab.experiments.ablation import planned_runs
from somtab.prior.sources import pin_sources
from somtab.training.batches import make_task
from somtab.training.schedule import Address


@pytest.mark.slow
@pytest.mark.parametrize(("name", "task"), [("tabiclv2-prior", "classification"), ("tabicl-prior", "regression")])
def test_an_arm_makes_the_same_task_again_and_leaves_the_global_generator_alone(name, task):
    pytest.importorskip("tabicl")
    ablation = load_ablation("smoke", ["tabicl=true", f"task={task}"])
    runs, before = dict(planned_runs(ablation)), np.random.get_state()[1].copy()
    assert len(runs) == 6 and len(dict(planned_runs(load_ablation("smoke")))) == 4
    recipe = pin_sources(ablation.varied(runs[f"{name}-seed42"]))
    first, other, again = (make_task(recipe, Address(42, 1, step, 0)) for step in (1, 2, 1))
    assert first.info["prior"] == f"custom.{name}" and first.X.shape != other.X.shape
    assert np.array_equal(first.X, again.X) and np.array_equal(np.random.get_state()[1], before)


def test_the_arms_have_the_settings_that_trained_their_models(monkeypatch):
    module = pytest.importorskip("tabicl.prior._dataset")
    drawn = []
    for prior in (module.GraphPrior, module.SCMPrior):

        def record(self, params, generate=prior.generate_dataset):
            drawn.append(params)
            return generate(self, params)

        monkeypatch.setattr(prior, "generate_dataset", record)
    rng = np.random.default_rng(0)
    tabicl_priors.graph(rng, 64, 3, 2)
    config = drawn.pop()["config"]
    assert config.filter_unpredictable_graphs and config.filter_unpredictable_datasets
    for _ in range(12):
        tabicl_priors.scm(rng, 32, 3, 2)
    assert {bool(params["is_causal"]) for params in drawn} == {True, False}
