"""What ``fit`` leaves behind, and its stored form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from somtab.inference.ensemble import Ensemble
from somtab.inference.limits import choose_context
from somtab.inference.members import Indices, Member, plan_members
from somtab.inference.memory import free_memory
from somtab.inference.networks import ModelFiles, load_network, resolve_device
from somtab.model.network import SOMTab
from somtab.tables.encoder import TableEncoder, fit_encoder
from somtab.tables.frames import Frame


@dataclass
class Fitted:
    """The model's files, the encoded context and the ensemble's plan: all that predicting needs."""

    files: ModelFiles
    device: str
    precision: str
    encoder: TableEncoder
    features: NDArray[np.float64]
    labels: Indices
    members: list[Member]

    @cached_property
    def ensemble(self) -> Ensemble:
        """Built once, and never stored: its tensors belong to one device and one release."""
        device = resolve_device(self.device)
        network = load_network(self.files, device, self.precision)
        categorical = self.encoder.categorical
        return Ensemble(network, device, self.members, self.features, categorical, self.labels)

    def to_state(self) -> dict[str, Any]:
        """Built-in values and NumPy arrays only, so that no refactoring can orphan a pickle."""
        return {
            "files": self.files._asdict(),
            "encoder": self.encoder.to_state(),
            "features": self.features,
            "labels": self.labels,
            "members": [asdict(member) for member in self.members],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], device: str, precision: str) -> Fitted:
        """The inverse of ``to_state``."""
        encoder = TableEncoder.from_state(state["encoder"])
        members = [Member(**member) for member in state["members"]]
        files = ModelFiles(**state["files"])
        return cls(files, device, precision, encoder, state["features"], state["labels"], members)


def fit_context(
    frame: Frame,
    labels: Indices,
    files: ModelFiles,
    *,
    device: str,
    precision: str,
    n_estimators: int,
    row_limit: int,
    rng: np.random.Generator,
) -> Fitted:
    """Learn the columns, plan the members, and keep as many rows as the limits allow."""
    target = resolve_device(device)
    network = load_network(files, target, precision)
    encoder, features = fit_encoder(frame, labels)
    max_classes = network.config.max_classes
    members = plan_members(features, encoder.categorical, labels, n_estimators, max_classes, rng)
    rows = choose_context(labels, row_limit, _cost(network, members), free_memory(target), rng)
    return Fitted(files, device, precision, encoder, features[rows], labels[rows], members)


def _cost(network: SOMTab, members: Sequence[Member]) -> Callable[[int], int]:
    """Bytes for a context of so many rows: one being encoded, beside the caches of the others."""
    width = max(1, *(len(member.features) for member in members))
    # A row is in the context of every question on the way to its class.
    copies = sum(int((np.array(member.questions) >= 0).sum(axis=0).max()) for member in members)
    return lambda rows: network.context_bytes(rows, width) + (copies - 1) * network.context_bytes(rows, 1)
