"""The SCM-Tree prior of the ablation: a layered random network with noise, whose units are features and target."""

import math

import numpy as np

from somtab.prior.arrays import Floats, Integers, standardise
from somtab.prior.draws import Draws
from somtab.prior.functions import tree_ensemble
from somtab.prior.latents import root_state
from somtab.prior.matrices import activate
from somtab.prior.observation import bin_columns
from somtab.prior.task import Draft


def scm_draft(draws: Draws, kind: str, rows: int, features: int) -> Draft:
    """A task from a network of `kind` "mlp" or "tree"."""
    config = draws.config.scm
    layers = draws.log_integer(config.mlp_layers if kind == "mlp" else config.tree_layers)
    width = draws.log_integer(config.width)
    hidden_features = draws.chance(config.hidden_features_rate)
    if hidden_features:
        width = max(width, math.ceil(2 * features / layers))  # At least half of the units stay unobserved.
        causes = root_state(draws, draws.log_integer(config.causes), rows)
        units = np.concatenate(propagate(draws, kind, causes, [width] * layers))
        target, chosen = pick_units(draws, len(units), features)
        signal, table = units[target], units[chosen]
    else:
        table = root_state(draws, features, rows)
        signal = propagate(draws, kind, table, [width] * (layers - 1) + [1])[-1][0]
    info = {"layers": layers, "hidden_features": hidden_features}

    def columns() -> Floats:
        info["categorical_features"] = bin_columns(draws, table, list(range(features)))
        return table

    return Draft(signal, columns, info)


def propagate(draws: Draws, kind: str, causes: Floats, widths: list[int]) -> list[Floats]:
    """The units [width, rows] of each layer: a random function of the layer before, standardised, plus noise."""
    config = draws.config.scm
    noise, dropped = draws.log_uniform(config.noise), draws.uniform(config.dropped_edges)
    layers = [standardise(causes)]
    for width in widths:
        if kind == "mlp":
            x = activate(draws, layers[-1]) if len(layers) > 1 else layers[-1]
            x = np.dot(sparse_weights(draws, width, len(x), dropped), x)
        else:
            trees, depth = draws.log_integer(config.trees, "trees"), draws.integer(config.tree_depth, "tree_depth")
            x = tree_ensemble(draws, layers[-1], width, trees, depth)
        layers.append(standardise(x) + noise * draws.normal(*x.shape))
    return layers[1:]


def sparse_weights(draws: Draws, outputs: int, inputs: int, dropped: float) -> Floats:
    """Gaussian weights with a share removed. Every unit keeps at least one input."""
    kept = draws.unit(outputs, inputs) >= dropped
    kept[np.arange(outputs), draws.indices(inputs, outputs)] = True
    return draws.normal(outputs, inputs) * kept


def pick_units(draws: Draws, units: int, features: int) -> tuple[int, Integers]:
    """The target's unit, and the features' units, which are all different."""
    config = draws.config.scm
    target = units - 1 if draws.chance(config.final_target_rate) else draws.integer((0, units - 1))
    others = np.delete(np.arange(units), target)
    if draws.chance(config.adjacent_features_rate):
        start = draws.integer((0, len(others) - features))
        return target, others[start : start + features]
    return target, others[draws.subset(len(others), features)]
