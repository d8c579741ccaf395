"""Before a run: try the user's own generators and tables, and record in the recipe exactly which they are."""

import logging
from typing import Any

import numpy as np

from somtab.config.load import with_values
from somtab.config.prior import PriorConfig
from somtab.config.recipe import Recipe
from somtab.errors import InputError, SomtabError
from somtab.prior.generate import generate_task
from somtab.prior.own.custom import call_generator, load_generator
from somtab.storage.folder import open_folder

logger = logging.getLogger(__name__)


def pin_sources(recipe: Recipe) -> Recipe:
    """`recipe` with fingerprints and checksums filled in. This imports the functions that it names."""
    values: dict[str, Any] = {}
    for name, custom in recipe.prior.custom.items():
        values[f"prior.custom.{name}.fingerprint"] = load_generator(name, custom)[1]
        _try_generator(recipe, name)
    if recipe.prior.tables.path is not None:
        values |= _pin_tables(recipe)
    return with_values(recipe, values) if values else recipe


def tables_trained_on(prior: PriorConfig) -> list[dict[str, str]]:
    """The real tables of a pinned recipe, as a model's metadata lists them."""
    parts = (line.partition(" ") for line in prior.tables.checksums if prior.tables.path and prior.tables.share)
    return [{"name": name, "checksum": checksum.partition(":")[0]} for checksum, _, name in parts]


def _try_generator(recipe: Recipe, name: str) -> None:
    """Call it on the narrowest and the widest shape of the run, and see that its tasks follow from `rng` alone."""
    custom, stages = recipe.prior.custom[name], recipe.trained_stages
    rows = min(stage.rows[0] for stage in stages)
    widths = min(stage.features[0] for stage in stages), max(stage.features[1] for stage in stages)
    counts = (2, recipe.prior.max_classes) if recipe.task == "classification" else (0, 0)
    refusal = f"prior.custom.{name}: {custom.function}"
    for features, classes in zip(widths, counts, strict=True):
        first, other, again = (call_generator(name, custom, seed, rows, features, classes) for seed in (0, 1, 0))
        if not _same(first, again):
            raise InputError(
                f"{refusal} gave two different tasks for the same rng, so a run could not be repeated or resumed. "
                "Take all its randomness from the argument rng, and none from np.random or the clock."
            )
        if _same(first, other):
            raise InputError(f"{refusal} gave the same task for two different rngs. Draw its data from rng.")
    alone = recipe.prior.model_copy(
        update={"custom": {name: custom.model_copy(update={"share": 1.0})}, "tables": PriorConfig().tables}
    )
    try:
        generate_task(alone, (recipe.seed,), rows, widths[1], rows // 2, recipe.task)
    except InputError:
        raise
    except SomtabError as error:
        raise InputError(f"{refusal} gave {error}") from error


def _pin_tables(recipe: Recipe) -> dict[str, Any]:
    from somtab.prior.own.real_tables import checksums, load_tables, read_tables  # pandas is slow to import

    assert recipe.prior.tables.path is not None
    config = recipe.prior.tables.model_copy(update={"path": open_folder(recipe.prior.tables.path).uri})
    read_tables(config)
    tables, stages = load_tables(config), recipe.trained_stages
    shortest, longest = min(stage.rows[0] for stage in stages), max(stage.rows[1] for stage in stages)
    if (most := max(len(table.values) for table in tables)) < longest:
        raise InputError(
            f"prior.tables: the longest table has {most:,} rows to train on, and the recipe's tasks have up to "
            f"{longest:,}. Set 'stage1.rows=[{min(shortest, most)}, {most}]' and the same for stage2."
        )
    if short := [table.name for table in tables if len(table.values) < shortest]:
        logger.warning("prior.tables: %s cannot be used, since no task has under %d rows", ", ".join(short), shortest)
    if without := [table.name for table in tables if not table.has_target]:
        logger.warning(
            "prior.tables: %s has no usable column '%s', so its tasks predict any column. prior.tables.target names it",
            *(", ".join(without), config.target),
        )
    return {"prior.tables.path": config.path, "prior.tables.checksums": checksums(tables)}


def _same(first: tuple[Any, Any], second: tuple[Any, Any]) -> bool:
    return all(np.array_equal(a, b, equal_nan=a.dtype.kind == "f") for a, b in zip(first, second, strict=True))
