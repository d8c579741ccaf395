import re

import pytest

from somtab.config.ablation import load_ablation
from somtab.config.experiment import scoring_steps
from somtab.config.load import load_recipe
from somtab.config.space import Dimension
from somtab.config.sweep import SWEEPS, load_sweep
from somtab.errors import InputError


@pytest.mark.parametrize("name", sorted(path.stem for path in SWEEPS.glob("*.yaml")))
def test_a_shipped_sweep_varies_the_priors_mixtures_on_the_recipe_of_its_name(name):
    sweep = load_sweep(name)
    assert sweep.space["prior.graph_families"] == sweep.space["prior.tail_regimes"] == Dimension(simplex=1)
    assert sweep.model == load_recipe(name).model
    assert sweep.run_name == f"{name}-sweep"


def test_overrides_reach_the_sweep_the_recipe_and_the_space():
    overrides = ["trials=7", "seed=3", "tables.ranking=iris,wine", "space.prior.mix=null", "base=quick"]
    sweep = load_sweep("smoke", [*overrides, "space.model.width.choice=[16,32]", "space.prior.tail_regimes.simplex=5"])
    assert (sweep.trials, sweep.recipe.seed, sweep.tables.ranking) == (7, 3, ("iris", "wine"))
    assert sweep.model == load_recipe("quick").model
    assert sweep.space == {
        "model.width": Dimension(choice=(16, 32)),
        "prior.graph_families": Dimension(simplex=1),
        "prior.tail_regimes": Dimension(simplex=5),
    }


def test_any_recipe_can_be_swept_and_a_regression_is_ranked_by_its_own_loss():
    sweep = load_sweep("small", ["space.stage1.warmup.uniform=[0,0.1]", "task=regression"])
    assert (sweep.model, list(sweep.space), sweep.metric) == (
        load_recipe("small").model,
        ["stage1.warmup"],
        "scaled_crps",
    )


def test_a_file_finds_its_base_beside_it_and_an_override_replaces_a_way_of_drawing(tmp_path):
    (tmp_path / "mine.yaml").write_text("base: smoke\nseed: 5\n")
    (tmp_path / "rates.yaml").write_text("base: mine.yaml\nspace:\n  stage1:\n    warmup: {uniform: [0, 0.1]}\n")
    sweep = load_sweep(tmp_path / "rates.yaml", ["space.stage1.warmup={choice: [0, 1e-2]}"])
    assert (sweep.seed, sweep.run_name) == (5, "rates-sweep")
    assert sweep.space == {"stage1.warmup": Dimension(choice=(0.0, 0.01))}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("trails=4", "Did you mean 'trials'"),
        ("run.step=4", "Did you mean 'run.steps'"),
        ("search=grid", "'random' or 'optuna'"),
        ("metric=loss", "'log_loss'"),
        ("format_version=2", "Upgrade somtab"),
        ("space=3", "takes recipe keys"),
        ("space.prior.graph_family=simplex", "Did you mean 'prior.graph_families'"),
        ("space.model.width=[16,32]", "does not say how to draw"),
        ("space.model.width=simplex", "not a section of weights"),
        ("space.model.width.uniform=[16,32]", "whole number"),
        ("space.model.width.choice=[16,17]", "must divide"),
        ("space.model.width.choice=[]", "at least 1"),
        ("space.model.width.choice=[16] space.model.width.integer=[16,16]", "two ways"),
        ("space.stage1.learning_rate.log_uniform=[0,1]", "greater than 0"),
        ("space.stage1.warmup.uniform=[0.5,0.1]", "[0.1, 0.5]"),
        ("space.stage1.warmup.uniform=[0,2]", "less than 1"),
        ("space.prior.scm.kinds.mlp.uniform=[0,1]", "prior.scm.kinds: simplex"),
        ("space.prior.mix.cauchy.uniform=[0,1]", "is part of space.prior.mix"),
        ("space.workers.train.choice=[1,2]", "does not change what a run learns"),
        ("prior.mix.cauchy=1 prior.mix.dch_tailmix=0", "no trial would use it"),
        ("space.prior.mix=null space.prior.tail_regimes=null space.prior.graph_families=null", "nothing is swept"),
        ("metric=r2", "for classification, metric is one of"),
        ("space.task.choice=[regression]", "cannot vary"),
        ("space.variant.choice=[1]", "groups of keys"),
        ("run.corpus=tasks", "the same tasks"),
        ("run.stop_after=10", "run.time_limit"),
        ("run.steps=1", "cannot be scored 2 times"),
        ("asha.grace=3", "above scorings"),
    ],
)
def test_a_faulty_sweep_is_refused(overrides, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_sweep("smoke", overrides.split())


def test_the_paper_recipe_means_the_papers_protocol_unless_a_budget_is_given():
    assert scoring_steps(load_ablation("paper"), load_ablation("paper").scorings) == [5000, 10000, 15000, 20000]
    assert sum(load_ablation("paper", ["run.steps=400"]).stage_steps) == 400
    assert load_ablation("paper", ["stage1.steps=80", "stage2.steps=0"]).stage_steps == (80, 0)
    assert scoring_steps(load_ablation("smoke"), 4) == [10, 20, 30, 40]


def test_a_recipe_based_on_the_papers_keeps_the_protocol(tmp_path):
    (tmp_path / "eight.yaml").write_text("base: paper\nworkers: {train: 8}")
    assert load_ablation(tmp_path / "eight.yaml").stage_steps == (15_000, 5000)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("run.steps=42", "run.steps=44"),
        ("model.reader=mamba", "themselves"),
        ("run.init_from=model", "random weights"),
        ("seeds=0", "greater than or equal to 1"),
        ("seeds=[1,2]", "a number of seeds"),
        ("tables.name=iris", "Did you mean 'tables.names'"),
    ],
)
def test_a_faulty_ablation_is_refused(override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_ablation("smoke", [override])
