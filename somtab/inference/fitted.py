"""What `fit` leaves behind, and its stored form."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from somtab.inference.ensemble import Ensemble
from somtab.inference.footprint import Footprint
from somtab.inference.limits import MAX_CONTEXT_ROWS, MAX_LINEAR_CONTEXT_ROWS, budget, choose_context, most_rows
from somtab.inference.members import MAX_FEATURES, Member, is_self_reliant, members_needed, plan_members
from somtab.inference.memory import free_memory
from somtab.inference.networks import ModelFiles, load_network, resolve_device
from somtab.inference.repeats import Twins, merge_repeats, number_rows
from somtab.inference.weights import chances, has_pattern
from somtab.tables.encoder import TableEncoder, fit_encoder
from somtab.tables.frames import Frame
from somtab.tables.scaling import Values

MOST_COUNTED_ROWS = 5000
"""A table of counts is spelt out into at most this many rows. Beyond them, the counts act as weights."""


@dataclass
class Fitted:
    """The model's files, the encoded context and the ensemble's plan: all that predicting needs."""

    files: ModelFiles
    encoder: TableEncoder
    features: Values
    targets: NDArray[Any]
    """Class indices, or floats of moderate size."""
    members: list[Member]
    shares: Values | None = None
    """What each class should weigh in the answers."""
    certainty: Values | None = None
    """See `Merged.certainty`."""
    importances: Values | None = field(default=None, repr=False)
    """Kept here once they have been asked for."""
    _built: dict[tuple[str, str], Ensemble] = field(default_factory=dict, repr=False)

    def ensemble(self, device: str, precision: str) -> Ensemble:
        """Built once, and never stored: its tensors belong to one device and one release."""
        if (device, precision) not in self._built:
            self._built = {(device, precision): self.build(self.members, device, precision)}
        return self._built[device, precision]

    def build(self, members: list[Member], device: str, precision: str) -> Ensemble:
        """Encode the contexts of these members."""
        target = resolve_device(device)
        network = load_network(self.files, target, precision)
        return Ensemble(network, target, members, self.features, self.encoder.categorical, self.targets, self.shares)

    def answer(self, queries: Values, device: str, precision: str) -> Values:
        """The ensemble's answer. For a query that equals a merged row, that row's copies have their say too."""
        answers = self.ensemble(device, precision).answer(queries)
        if self.certainty is not None:
            rows, twins = self._twins.find(queries)
            known = self.targets[twins, None]
            if known.dtype.kind != "f":
                known = known == np.arange(answers.shape[1])
            certainty = self.certainty[twins, None]
            answers[rows] = (1 - certainty) * answers[rows] + certainty * known
        return answers

    @cached_property
    def _twins(self) -> Twins:
        assert self.certainty is not None
        return Twins(self.features, self.certainty)

    def to_state(self) -> dict[str, Any]:
        """Built-in values and NumPy arrays only, so that no refactoring can orphan a pickle."""
        return {
            "files": self.files._asdict(),
            "encoder": self.encoder.to_state(),
            "features": self.features,
            "labels": self.targets,
            "members": [asdict(member) for member in self.members],
            "shares": self.shares,
            "certainty": self.certainty,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Fitted:
        """The inverse of `to_state`. The first format has neither shares nor certainty."""
        encoder = TableEncoder.from_state(state["encoder"])
        members = [Member(**member) for member in state["members"]]
        context = state["features"], state["labels"]
        return cls(
            ModelFiles(**state["files"]), encoder, *context, members, state.get("shares"), state.get("certainty")
        )


def fit_context(
    frame: Frame,
    targets: NDArray[Any],
    weights: Values | None,
    shares: Values | None,
    files: ModelFiles,
    *,
    device: str,
    precision: str,
    n_estimators: int,
    row_limit: int | None,
    rng: np.random.Generator,
) -> Fitted:
    """Keep as many rows as the limits allow, learn the columns from them, merge copies, and plan the members.

    Every weight is above zero, and every class has a row.
    """
    network = load_network(files, resolve_device(device), precision)
    config, free = network.config, free_memory(resolve_device(device))
    classes = np.zeros(len(targets), dtype=np.int64) if targets.dtype.kind == "f" else targets
    n_classes, width = int(classes.max()) + 1, len(frame.names)
    alike = weights is None and width <= MAX_FEATURES and n_classes <= config.max_classes
    count = members_needed(config, n_estimators) if alike else n_estimators
    cost = Footprint(network, width, n_classes, count, ample=budget(free))
    row_limit = row_limit or (MAX_LINEAR_CONTEXT_ROWS if is_self_reliant(config) else MAX_CONTEXT_ROWS)
    rows, weights = choose_context(classes, row_limit, cost, free, rng, weights)
    encoder, features = fit_encoder(frame.subset(rows), targets[rows])

    most = len(rows) if weights is None else max(len(rows), most_rows(min(row_limit, MOST_COUNTED_ROWS), cost, free))
    merged = merge_repeats(features, encoder.categorical, targets[rows], weights, most)
    order = rng.permutation(len(merged.rows))
    changed, rows, features = len(order) != len(rows), rows[merged.rows[order]], features[merged.rows[order]]
    if changed:
        # Copies make an identifier look like a category. It stays one only if nothing else tells the rows apart.
        again = fit_encoder(frame.subset(rows), targets[rows])
        if number_rows(again[1]).max() >= number_rows(features).max():
            encoder, features = again
    targets, masses = targets[rows], merged.weights[order]

    # Repeats are often accidents, so only weights that were given are followed closely.
    patterned = weights is not None and has_pattern(masses, features, encoder.categorical, targets)
    taken = chances(masses, classes[rows], patterned)
    members = plan_members(features, encoder.categorical, targets, n_estimators, config, rng, taken)
    # Of a wide table, features that no member takes are neither kept nor made for the queries.
    used = np.unique(np.concatenate([member.features for member in members]))
    members = [replace(member, features=np.searchsorted(used, member.features)) for member in members]
    certainty = merged.certainty[order] if merged.certainty.any() else None
    return Fitted(files, encoder.keeping(used), features[:, used], targets, members, shares, certainty)
