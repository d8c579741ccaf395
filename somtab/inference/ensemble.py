"""Running the planned members: each context is encoded once, and queries go in fixed blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import log_softmax, softmax

from somtab.errors import SomtabError
from somtab.inference.members import Indices, Member
from somtab.tables.scaling import fit_scaling

if TYPE_CHECKING:
    from somtab.model.network import SOMTab

Features = NDArray[np.float64]


class Ensemble:
    """The members with their encoded contexts."""

    def __init__(
        self,
        network: SOMTab,
        device: torch.device,
        members: Sequence[Member],
        features: Features,
        categorical: NDArray[np.bool_],
        labels: Indices,
    ) -> None:
        self._frequencies = np.bincount(labels) / len(labels)
        self._nothing_to_learn = features.shape[1] == 0 or len(self._frequencies) == 1
        self._members = [_EncodedMember(network, device, member, features, categorical, labels) for member in members]

    def probabilities(self, queries: Features) -> NDArray[np.float64]:
        """The mean of the members' probabilities, [queries, classes]."""
        if self._nothing_to_learn:
            return np.tile(self._frequencies, (len(queries), 1))
        return np.mean([member.probabilities(queries) for member in self._members], axis=0)

    def embeddings(self, queries: Features) -> NDArray[np.float32]:
        """The first member's row embeddings. Members' spaces differ, so they cannot be averaged."""
        return self._members[0].embeddings(queries)


@contextmanager
def _explaining_memory() -> Iterator[None]:
    """The estimate can be overtaken by other processes, and a pickle can be opened on a smaller machine."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in str(error):
            raise SomtabError("the memory ran out. Fit again with a lower max_context_rows or n_estimators.") from error
        raise


class _EncodedMember:
    def __init__(
        self,
        network: SOMTab,
        device: torch.device,
        member: Member,
        features: Features,
        categorical: NDArray[np.bool_],
        labels: Indices,
    ) -> None:
        self._network, self._device, self._member, self._context_rows = network, device, member, len(labels)
        self._scalings = [
            fit_scaling(features[:, j], "standard" if categorical[j] else member.scaling) for j in member.features
        ]
        scaled = self._scale(features)
        self._caches = [self._encode(scaled, answers[labels]) for answers in member.questions]

    def probabilities(self, queries: Features) -> NDArray[np.float64]:
        scaled = self._scale(queries)
        total = np.zeros((len(queries), len(self._member.questions[0])))
        for answers, cache in zip(self._member.questions, self._caches, strict=True):
            logits = self._in_blocks(self._network.predict, cache, scaled)[:, : answers.max() + 1]
            asked = answers >= 0
            total[:, asked] += log_softmax(logits.astype(np.float64), axis=1)[:, answers[asked]]
        return np.asarray(softmax(total, axis=1))

    def embeddings(self, queries: Features) -> NDArray[np.float32]:
        return self._in_blocks(self._network.embed, self._caches[0], self._scale(queries))

    def _scale(self, features: Features) -> NDArray[np.float32]:
        # The model needs a column, so a table with no usable one gets a column of zeros.
        scaled = np.zeros((len(features), max(1, len(self._scalings))), dtype=np.float32)
        for position, j in enumerate(self._member.features):
            scaled[:, position] = self._scalings[position](features[:, j])
        return scaled

    @torch.inference_mode()
    @_explaining_memory()
    def _encode(self, scaled: NDArray[np.float32], answers: Indices) -> Any:
        rows = answers >= 0
        return self._network.encode_context(self._tensor(scaled[rows]), self._tensor(answers[rows]))

    @torch.inference_mode()
    @_explaining_memory()
    def _in_blocks(
        self, method: Callable[[Any, torch.Tensor], torch.Tensor], cache: Any, scaled: NDArray[Any]
    ) -> NDArray[np.float32]:
        """Pad to whole blocks: kernels round differently for other shapes, so one shape is used."""
        rows, size = len(scaled), _block_rows(self._context_rows, self._device)
        padded = np.pad(scaled, ((0, -rows % size if rows else size), (0, 0)))
        blocks = self._tensor(padded).split(size, dim=1)
        output = torch.cat([method(cache, block)[0] for block in blocks])[:rows].cpu().numpy()
        if not np.isfinite(output).all():
            raise SomtabError(
                "the model's output is not finite. Try precision='float32'; if that fails too, its weights are damaged."
            )
        return output

    def _tensor(self, array: NDArray[Any]) -> torch.Tensor:
        return torch.from_numpy(array).to(self._device)[None]


def _block_rows(context_rows: int, device: torch.device) -> int:
    """Queries to a forward pass. It must not depend on how many queries there are."""
    if device.type != "cpu":
        return 2048
    # Unless each thread gets whole vectors of rows, rounding depends on a row's place in the block.
    step = 16 * torch.get_num_threads()
    return step * math.ceil((64 if context_rows < 256 else 256) / step)
