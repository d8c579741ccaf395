"""What ``fit`` leaves behind, and its stored form."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from somtab.inference.ensemble import Ensemble
from somtab.inference.footprint import Footprint
from somtab.inference.limits import budget, choose_context
from somtab.inference.members import Indices, Member, plan_members
from somtab.inference.memory import free_memory
from somtab.inference.networks import ModelFiles, load_network, resolve_device
from somtab.tables.encoder import TableEncoder, fit_encoder
from somtab.tables.frames import Frame


@dataclass
class Fitted:
    """The model's files, the encoded context and the ensemble's plan: all that predicting needs."""

    files: ModelFiles
    encoder: TableEncoder
    features: NDArray[np.float64]
    labels: Indices
    members: list[Member]
    _built: dict[tuple[str, str], Ensemble] = field(default_factory=dict, repr=False)

    def ensemble(self, device: str, precision: str) -> Ensemble:
        """Built once, and never stored: its tensors belong to one device and one release."""
        if (device, precision) not in self._built:
            target = resolve_device(device)
            network = load_network(self.files, target, precision)
            built = Ensemble(network, target, self.members, self.features, self.encoder.categorical, self.labels)
            self._built = {(device, precision): built}
        return self._built[device, precision]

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
    def from_state(cls, state: dict[str, Any]) -> Fitted:
        """The inverse of ``to_state``."""
        encoder = TableEncoder.from_state(state["encoder"])
        members = [Member(**member) for member in state["members"]]
        files = ModelFiles(**state["files"])
        return cls(files, encoder, state["features"], state["labels"], members)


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
    """Keep as many rows as the limits allow, learn the columns from them, and encode the context."""
    target = resolve_device(device)
    network = load_network(files, target, precision)
    free = free_memory(target)
    cost = Footprint(network, len(frame.names), int(labels.max()) + 1, n_estimators, ample=budget(free))
    rows = choose_context(labels, row_limit, cost, free, rng)
    labels = labels[rows]
    encoder, features = fit_encoder(frame.subset(rows), labels)
    members = plan_members(features, encoder.categorical, labels, n_estimators, network.config.max_classes, rng)
    # Of a wide table, features that no member takes are neither kept nor made for the queries.
    used = np.unique(np.concatenate([member.features for member in members]))
    members = [replace(member, features=np.searchsorted(used, member.features)) for member in members]
    fitted = Fitted(files, encoder.keeping(used), features[:, used], labels, members)
    fitted.ensemble(device, precision)
    return fitted
