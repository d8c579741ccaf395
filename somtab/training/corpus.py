"""A corpus: the first tasks of a recipe, in training order, as Parquet shards and a manifest."""

import functools
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from somtab.config.identity import data_identity, describe_changes
from somtab.config.recipe import Recipe
from somtab.errors import InputError
from somtab.storage.folder import Folder, open_folder
from somtab.storage.manifest import DamagedError, dump_manifest, fingerprint, parse_manifest
from somtab.training.batches import MicroBatch, stack_tasks
from somtab.training.schedule import Schedule
from somtab.training.shards import ShardReader, damaged_shard

FORMAT = "somtab corpus"
FORMAT_VERSION = 1
# Parquet readers skip a name that begins with "_", so the folder opens as one data set.
MANIFEST = "_manifest.json"
_OPEN_SHARDS = 4


@dataclass(frozen=True)
class Manifest:
    """What a corpus holds. It is written before the first shard, and again after the last."""

    somtab_version: str
    recipe_name: str
    recipe: dict[str, Any]
    """The keys that decide the tasks."""
    tasks: int
    shard_tasks: int
    shard_bytes: list[int] | None
    """The size of each shard, or None while the corpus is unfinished."""

    @classmethod
    def read(cls, folder: Folder) -> "Manifest":
        """The manifest in `folder`. Raises `FileNotFoundError` where there is none."""
        try:
            record = parse_manifest(folder.read(MANIFEST), FORMAT, FORMAT_VERSION, f"{folder}/{MANIFEST}")
        except DamagedError as error:
            raise DamagedError(f"the corpus is damaged: {error}. Restore it, or generate a new corpus.") from error
        return cls(**{field.name: record[field.name] for field in fields(cls)})

    def write(self, folder: Folder) -> None:
        """Create or replace the manifest in `folder`."""
        folder.write(MANIFEST, dump_manifest(FORMAT, FORMAT_VERSION, asdict(self)))

    @functools.cached_property
    def fingerprint(self) -> str:
        """Of the recipe. It is part of every task's checksum."""
        return fingerprint(self.recipe)

    @property
    def shards(self) -> range:
        """The shards' indices."""
        return range(-(-self.tasks // self.shard_tasks))

    def numbers(self, shard: int) -> range:
        """The numbers of a shard's tasks. Task `(step - 1) * batch_size + slot` is that slot of that step."""
        return range(shard * self.shard_tasks, min((shard + 1) * self.shard_tasks, self.tasks))

    def name(self, shard: int) -> str:
        """A shard's file, named for its first and last task, so that a listing shows what is done."""
        numbers = self.numbers(shard)
        return f"tasks-{numbers[0]:09d}-{numbers[-1]:09d}.parquet"

    def check_recipe(self, recipe: Recipe, folder: Folder) -> None:
        """Refuse a recipe whose tasks are not these."""
        if changes := describe_changes(self.recipe, data_identity(recipe)):
            raise InputError(
                f"the corpus at {folder} is from another recipe: {changes}. "
                "Use the recipe that made it, or generate a corpus in another folder."
            )


class Corpus:
    """Reads micro-batches from a finished corpus."""

    def __init__(self, uri: str | Path) -> None:
        self._folder = open_folder(uri)
        self._readers: dict[int, ShardReader] = {}

    @functools.cached_property
    def manifest(self) -> Manifest:
        """Read on first use."""
        try:
            return Manifest.read(self._folder)
        except FileNotFoundError as error:
            raise InputError(
                f"there is no corpus at {self._folder}: it has no {MANIFEST}. Write one with `somtab generate`, "
                "in a place that every node can read."
            ) from error

    def check(self, recipe: Recipe) -> None:
        """Refuse, before a run starts, a corpus that is another recipe's, too short, unfinished or cut."""
        manifest = self.manifest
        manifest.check_recipe(recipe, self._folder)
        self._check_reaches(recipe, Schedule(recipe).last_step)
        sizes = self._folder.sizes()
        for shard, expected in enumerate(self._shard_bytes()):
            size = sizes.get(manifest.name(shard))
            if size != expected:
                problem = "is missing" if size is None else f"has {size:,} bytes and should have {expected:,}"
                raise damaged_shard(f"{self._folder}/{manifest.name(shard)}", problem)

    def batch(self, recipe: Recipe, step: int, index: int) -> MicroBatch:
        """The micro-batch that `make_batch` would make, for a recipe that has passed `check`."""
        self._check_reaches(recipe, step)
        size = recipe.training.micro_batch
        first = (step - 1) * recipe.training.batch_size + index * size
        shard, offset = divmod(first, self.manifest.shard_tasks)
        tasks = self._reader(shard).tasks(offset // size, range(first, first + size))
        return stack_tasks(recipe, step, index, tasks)

    def _reader(self, shard: int) -> ShardReader:
        if shard not in self._readers:
            if len(self._readers) == _OPEN_SHARDS:
                del self._readers[next(iter(self._readers))]
            name, size = self.manifest.name(shard), self._shard_bytes()[shard]
            self._readers[shard] = ShardReader(self._folder, name, size, self.manifest.fingerprint)
        return self._readers[shard]

    def _shard_bytes(self) -> list[int]:
        if self.manifest.shard_bytes is None:
            raise InputError(
                f"the corpus at {self._folder} is unfinished. Repeat its `somtab generate` command to finish it."
            )
        return self.manifest.shard_bytes

    def _check_reaches(self, recipe: Recipe, step: int) -> None:
        needed = step * recipe.training.batch_size
        if self.manifest.tasks < needed:
            raise InputError(
                f"the corpus at {self._folder} is too short: it has {self.manifest.tasks:,} tasks, and "
                f"{step:,} steps take {needed:,}. Extend it with `somtab generate --tasks {needed}`, "
                "or set run.stop_after."
            )
