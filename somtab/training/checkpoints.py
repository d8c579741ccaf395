"""Checkpoints: `step-0000040/state.safetensors`, then `manifest.json` beside it.

The manifest is written last, so a checkpoint without one was never finished. It holds the SHA-256
of the state and of itself: nothing is trusted on load that a checksum does not cover.
"""

import logging
import re
from collections.abc import Mapping
from typing import Any

import safetensors.torch
from torch import Tensor

from somtab.config.identity import describe_changes, training_identity
from somtab.config.recipe import Recipe
from somtab.errors import InputError
from somtab.storage.folder import Folder, StorageError
from somtab.storage.manifest import DamagedError, dump_manifest, fingerprint, parse_manifest, sha256
from somtab.training.schedule import Schedule

logger = logging.getLogger(__name__)

FORMAT = "somtab checkpoint"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
STATE = "state.safetensors"


class Checkpoints:
    """The checkpoints of one run, directly inside `folder`. One process writes, any may read."""

    def __init__(self, folder: Folder, recipe: Recipe) -> None:
        self._folder = folder
        self._identity = training_identity(recipe)
        self._keep = recipe.run.keep_checkpoints
        self._stage_ends = set(Schedule(recipe).stage_ends)
        self.damaged: set[int] = set()
        """The steps that `latest` had to skip."""

    def address(self, step: int) -> str:
        """Where the checkpoint of `step` is, or would be."""
        return self._at(step).uri

    def steps(self) -> list[int]:
        """The steps of the finished checkpoints, oldest first. Their content is not checked."""
        return [step for step in self._begun() if self._at(step).exists(MANIFEST)]

    def save(self, step: int, tensors: Mapping[str, Tensor]) -> str:
        """Write the state after `step`, prune older checkpoints, and return the address."""
        state = safetensors.torch.save({name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()})
        manifest = {
            "step": step,
            "state_bytes": len(state),
            "state_sha256": sha256(state),
            "recipe_fingerprint": fingerprint(self._identity),
            "recipe": self._identity,
        }
        return self._store(step, state, dump_manifest(FORMAT, FORMAT_VERSION, manifest))

    def copy(self, step: int, source: "Checkpoints") -> str:
        """As `save`, for a checkpoint that `source` has. Raises `FileNotFoundError` if it no longer does."""
        return self._store(step, source._at(step).read(STATE), source._at(step).read(MANIFEST))

    def remove(self, step: int) -> None:
        """The manifest goes first: cut short after that, the checkpoint looks unfinished and not damaged."""
        self._at(step).remove(MANIFEST)
        self._folder.remove(_name(step))

    def load(self, step: int) -> dict[str, Tensor]:
        """The state after `step`. Raises `DamagedError` if it is not what was saved."""
        source = self._at(step)
        manifest = self._manifest(step)
        try:
            state = source.read(STATE)
        except FileNotFoundError as error:
            raise DamagedError(f"{source}/{STATE} is missing") from error
        if sha256(state) != manifest["state_sha256"]:
            raise DamagedError(f"{source}/{STATE} fails its checksum")
        return safetensors.torch.load(state)

    def latest(self) -> tuple[int, dict[str, Tensor]] | None:
        """The newest sound checkpoint and its step, or None if none was ever finished."""
        steps = self.steps()
        for step in reversed(steps):
            try:
                return step, self.load(step)
            except DamagedError as error:
                self.damaged.add(step)
                logger.warning("Skipping the damaged checkpoint of step %d: %s.", step, error)
        if steps:
            raise DamagedError(
                f"every checkpoint in {self._folder} is damaged. Restore one from a backup, "
                "or start again under another run.name."
            )
        return None

    def _store(self, step: int, state: bytes, manifest: bytes) -> str:
        target = self._at(step)
        target.discard_partial()
        target.write(STATE, state)
        target.write(MANIFEST, manifest)
        self.damaged.discard(step)
        try:
            self._prune(step)
        except StorageError as error:
            logger.warning("Old checkpoints stay until the next one is saved: %s", error)
        return target.uri

    def _manifest(self, step: int) -> dict[str, Any]:
        source = self._at(step)
        try:
            data = source.read(MANIFEST)
        except FileNotFoundError as error:
            kept = ", ".join(map(str, self.steps())) or "none"
            raise InputError(f"{self._folder} has no checkpoint of step {step}. Steps kept: {kept}.") from error
        manifest = parse_manifest(data, FORMAT, FORMAT_VERSION, f"{source}/{MANIFEST}")
        if manifest["step"] != step:
            raise DamagedError(f"{source} holds the state of step {manifest['step']}")
        if changes := describe_changes(manifest["recipe"], self._identity):
            raise InputError(
                f"{source} was saved under another recipe: {changes}. "
                "Resume with the recipe that it had, or use another run.name."
            )
        return manifest

    def _prune(self, saved: int) -> None:
        """Keep the `run.keep_checkpoints` newest and each stage's last; drop unfinished ones.

        Checkpoints past `saved` are ones that a resume had to skip. They do not count as newest,
        or they could push out the only sound one; the run overwrites or prunes them in passing.
        """
        finished = self.steps()
        sound = [step for step in finished if step <= saved and step not in self.damaged]
        ahead = [step for step in finished if step > saved]
        keep = {saved, *sound[-self._keep :], *ahead, *self._stage_ends.intersection(finished)}
        for step in self._begun():
            if step not in keep:
                self.remove(step)

    def _begun(self) -> list[int]:
        matches = (re.fullmatch(r"step-(\d{7,})", name) for name in self._folder.names())
        return sorted(int(match[1]) for match in matches if match)

    def _at(self, step: int) -> Folder:
        return self._folder / _name(step)


def _name(step: int) -> str:
    return f"step-{step:07d}"
