"""SOMTab: pretrain tabular foundation models on Ray, and apply them to your own tables.

The public Python interface is `SOMTabClassifier` and `somtab.prior.sample_task`. Every other module is internal.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from somtab.inference.classifier import SOMTabClassifier

__version__ = "0.1.0"
__all__ = ["SOMTabClassifier", "__version__"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: prior actors and `somtab --help` must not pay for torch.
    if name == "SOMTabClassifier":
        from somtab.inference.classifier import SOMTabClassifier

        return SOMTabClassifier
    raise AttributeError(f"module 'somtab' has no attribute {name!r}")
