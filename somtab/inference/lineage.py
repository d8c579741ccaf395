"""Where a model came from, as lines for a reader."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from somtab.model.format import read_document
from somtab.tracking.summary import mean_scores, prior_mixture

if TYPE_CHECKING:
    from somtab.tracking.registry import Version


def lineage(folder: Path, version: Version | None = None) -> dict[str, Any]:
    """All that is known of a model: its `config.json`, and its entry in the registry if it has one."""
    document = read_document(folder)
    registry = None
    if version is not None:
        registry = {
            "address": version.address,
            "aliases": version.aliases,
            "registered": version.created.isoformat(timespec="seconds"),
            "run_name": version.tags.get("run_name"),
            "run_id": version.run_id,
        }
    return {"folder": str(folder), "registry": registry, **document}


def facts(record: Mapping[str, Any]) -> dict[str, str]:
    """The short facts of a `lineage`, without those that the model does not have."""
    metadata = record["metadata"]
    found = {
        **(record["registry"] or {}),
        "folder": record["folder"],
        "recipe": metadata.get("recipe_name"),
        "prior": prior_mixture(metadata),
        **{key: value for key, value in metadata.items() if key not in ("recipe_name", "recipe", "scores", "limits")},
        "parameters": record.get("parameters"),
        "weights_sha256": record["weights_sha256"],
    }
    return {key.replace("_", " "): _text(value) for key, value in found.items() if value not in (None, "", [], {})}


def score_table(record: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of the scores: one row a table, then the mean."""
    scores = record["metadata"].get("scores") or {}
    means = mean_scores(scores)
    tables = {name: values for name, values in scores.items() if isinstance(values, Mapping)}
    rows = [
        [name, *(f"{values[metric]:.4f}" if isinstance(values.get(metric), int | float) else "-" for metric in means)]
        for name, values in (tables | {"mean": means}).items()
    ]
    return ["table", *means], rows if means else []


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_text(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)
