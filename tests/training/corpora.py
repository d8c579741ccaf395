"""Small corpora for tests, written without Ray."""

import numpy as np

from somtab.config.load import load_recipe
from somtab.storage.folder import open_folder
from somtab.training.corpus_writer import CorpusWriter


def short_recipe(*overrides):
    """Six steps of four tasks, in micro-batches of two."""
    return load_recipe("smoke", ["run.steps=6", "training.batch_size=4", "training.micro_batch=2", *overrides])


def write_corpus(recipe, location, tasks=24, shard_tasks=10):
    """Return the shards that had to be written."""
    writer = CorpusWriter(recipe, open_folder(location), tasks, shard_tasks)
    writer.begin()
    for shard in writer.missing:
        writer.write_shard(shard)
    writer.finish()
    return writer.missing


def contents(location):
    folder = open_folder(location)
    return {name: folder.read(name) for name in folder.names()}


def assert_same_batch(found, expected):
    for name in ("X", "y", "n_features"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)
    for name in ("step", "index", "addresses", "n_context", "infos"):
        assert getattr(found, name) == getattr(expected, name)
