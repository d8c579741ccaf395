"""The weights that a run starts from."""

from pathlib import Path

import torch

from somtab.config.identity import describe_changes, flatten
from somtab.config.recipe import Recipe
from somtab.errors import InputError
from somtab.model.format import load_model
from somtab.model.network import SOMTab
from somtab.training.structured_start import structure

_OWN_TO_A_TASK = ("head.down.", "kernel.readout.")
"""A regressor that starts from a classifier takes all its weights but these."""


def initial_model(recipe: Recipe, init_folder: Path | None = None) -> SOMTab:
    """The weights before step 1: drawn from the seed, or those of the model that `run.init_from` resolved to."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe.seed)
        model = SOMTab(recipe.model, recipe.task)
        if recipe.training.start == "structured":
            structure(model)
    if init_folder is None:
        return model
    source = load_model(init_folder)
    if changes := describe_changes(flatten(source.config, "model."), flatten(recipe.model, "model.")):
        raise InputError(f"run.init_from has another architecture than the recipe: {changes}. Set these to match.")
    if source.task == recipe.task:
        return source
    if source.task == "regression":
        raise InputError("run.init_from is a regression model, which cannot start a classifier. Set task=regression.")
    shared = {name: weights for name, weights in source.state_dict().items() if not name.startswith(_OWN_TO_A_TASK)}
    model.load_state_dict({name: shared.get(name, weights) for name, weights in model.state_dict().items()})
    return model
