"""The weights that a run starts from."""

from pathlib import Path

import torch

from somtab.config.identity import describe_changes, flatten
from somtab.config.recipe import Recipe
from somtab.errors import InputError
from somtab.model.format import load_model
from somtab.model.network import SOMTab


def initial_model(recipe: Recipe, init_folder: Path | None = None) -> SOMTab:
    """The weights before step 1: drawn from the seed, or those of the model that `run.init_from` resolved to."""
    if init_folder is not None:
        model = load_model(init_folder)
        if changes := describe_changes(flatten(model.config, "model."), flatten(recipe.model, "model.")):
            raise InputError(f"run.init_from has another architecture than the recipe: {changes}. Set these to match.")
        return model
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe.seed)
        return SOMTab(recipe.model)
