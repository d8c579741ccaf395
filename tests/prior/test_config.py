import numpy as np
import pytest

from somtab.config.base import Mixture, Section
from somtab.config.load import load_recipe
from somtab.config.prior import PriorConfig
from somtab.config.prior.values import RelativeWeights
from somtab.errors import InputError, SomtabError
from somtab.prior.generate import generate_task
from tests.prior.support import configured, only

# Appendix B's figures.
PAPER = {
    "mix": {"dch_tailmix": 1, "cauchy": 0, "scm_tree": 0},
    "graph_families": {"controlled": 0.4, "modular": 0.25, "low_rank": 0.15, "dense": 0.2},
    "tail_regimes": {"independent_t": 0.7, "hierarchical_t": 0.2, "pareto": 0.1},
    "correlation": {"concentration": (0.1, 1e4), "choice_spread": (0.2, 2)},
    "graph": {
        "global_scale": (0.2, 1.5),
        "outgoing_scale": (0.3, 2),
        "incoming_scale": (0.3, 2),
        "edge_noise": (0.05, 0.8),
        "modules": (2, 5),
        "module_scale": (0.2, 1),
        "within_module_bias": (0.5, 2.5),
        "rank_weight": (0.1, 1.5),
        "edge_probability": (0.002, 0.995),
    },
    "tails": {"pareto_shape": (1.5, 5)},
    "latents": {"dimension": (1, 32), "scale": (0.1, 10)},
    "functions": {
        "neural_depth": (1, 3),
        "neural_width": (1, 127),
        "gp_axis_aligned_rate": 0.5,
        "gp_spectral_tail": (2, 20),
        "em_norm": (1, 4),
        "em_power": (1, 2),
    },
    "observation": {
        "categorical_rate": (-0.5, 1.2),
        "kumaraswamy_shape": (0.2, 5),
        "centre_dimensions": (1, 12),
        "centre_norm": (0.5, 4),
        "softmax_separation": (0.1, 10),
    },
}
# Where halving a value would be invalid, or would take too many tasks to show.
CHANGES = {
    "graph.logit_limit": 0.1,
    "graph.edge_probability": (0.5, 0.5),
    "graph.rank_weight": (9, 9),
    "graph.parent_cap": 1,
    "graph.dense_parent_cap": (1, 1),
    "tails.global_limit": 0,
    "tails.degree_limit": 0,
    "tails.freedom_jitter": 3,
    "tails.pareto_quantile": 0.05,
    "functions.linear_inputs": 1,
    "functions.gp_spectral_tail": (3, 3),
    "validity.varying_features": 6,
    "validity.min_correlation": 0.9,
    "validity.correlation_rows": 4,
    "validity.class_count_tries": 1,
    "validity.max_attempts": 1,
    "validity.min_skill": 0.3,
    "validity.unskilled_rate": 1,
    "observation.twin_noise": (0.5, 0.5),
    "records.share": 1,
    "gaps.rate": 1,
    "preparation": "context",
    "category_statistics": False,
}
# What must be set for a key, or for the keys of a section, to have a say. test_own.py has `custom` and `tables`.
CONTEXTS = {
    "records.share": {},
    "gaps.rate": {},
    "validity.unskilled_rate": {"validity.min_skill": 0.3},
    "category_statistics": {"preparation": "context", "records.share": 1, "records.group_rate": 1},
    "records": {"records.share": 1},
    "gaps": {"gaps.rate": 1},
    "scm": {"mix": only("scm_tree")},
    "tails": {"tail_regimes": {"independent_t": 0, "hierarchical_t": 0.7, "pareto": 0.3}},
}


def changes(section, prefix=""):
    """For every key, its name and values that change it alone (a mixture's weight takes all from the others)."""
    for name, value in section:
        key = prefix + name
        if key in ("custom", "tables"):
            continue
        if isinstance(value, Section):
            yield from changes(value, f"{key}.")
        elif isinstance(section, Mixture | RelativeWeights):
            weights = {other: float(other == name) for other in section.weights()}
            if value == 1:
                weights = {other: (other != name) / (len(weights) - 1) for other in weights}
            yield key, {prefix[:-1]: weights}
        elif key in CHANGES:
            yield key, {key: CHANGES[key]}
        elif isinstance(value, tuple):
            yield key, {key: (value[0], value[0])}
        else:
            yield key, {key: type(value)(value / 2)}


def outcome(config, key, rows, kind):
    try:
        task = generate_task(config, (key,), rows, 6, rows * 3 // 10, kind)
    except SomtabError:
        return None
    return np.column_stack([task.X, task.y]).tobytes()


def test_the_paper_recipe_has_the_papers_figures():
    prior = load_recipe("paper").prior.model_dump()
    assert {name: {key: prior[name][key] for key in keys} for name, keys in PAPER.items()} == PAPER


@pytest.mark.slow
def test_no_key_is_accepted_and_then_ignored():
    unchanged, ignored = {}, []
    for key, values in changes(PriorConfig()):
        section = key.split(".")[0]
        context = CONTEXTS.get(key, CONTEXTS.get(section, {}))
        before, after = configured(context), configured(context | values)
        rows = 200 if key in ("observation.twin_noise", "category_statistics") else 40
        kind = "regression" if section == "regression" else "classification"
        for seed in range(600):
            if (case := (str(context), seed, rows, kind)) not in unchanged:
                unchanged[case] = outcome(before, *case[1:])
            if outcome(after, *case[1:]) != unchanged[case]:
                break
        else:
            ignored.append(key)
    assert ignored == []


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("prior.graph_families.dense=0.5", r"graph_families.*sum to 1\.3"),
        ("prior.mix.cauchy=-1", "mix.cauchy"),
        ("prior.graph.nodes=[32,2]", r"graph.nodes.*\[2, 32\]"),
        ("prior.graph.nodes=[2,1000]", "graph.nodes"),
        ("prior.latents.scale=[0,1]", "latents.scale"),
        ("prior.functions.tree_depth=[1,9]", "tree_depth"),
        ("prior.functions.gp_spectral_tail=[1,2]", "gp_spectral_tail"),
        ("prior.observation.converters={nearest_centre: 0, softmax: 0}", "every weight is 0"),
        ("prior.functions.families={linear: 0, tree: 0, discretization: 0, gp: 0, quadratic: 0}", "needs factors"),
        ("prior.observation.categorical_rate=[0,.inf]", "categorical_rate"),
        ("prior.max_classes=1", "max_classes"),
    ],
)
def test_a_bad_value_is_refused_by_name(override, message):
    with pytest.raises(InputError, match=message):
        load_recipe("paper", [override])
