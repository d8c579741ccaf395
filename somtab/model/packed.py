"""One training pass over tables of different shapes, with no padding.

Most of the network treats each token on its own, so the tokens of all tables are laid end to end and go through those
layers together. Only attention runs once a table, on views. A GPU then gets fewer and larger kernels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from somtab.model.attention import Attention, KeysValues
from somtab.model.blocking import join
from somtab.model.layers import Norm
from somtab.model.network import SOMTab
from somtab.model.reader import AttentionBlock, Reader
from somtab.model.sample import SampleEncoder
from somtab.model.shapes import check_context
from somtab.model.variable import VariableBlock

NetworkInput = tuple[Tensor, Tensor, Tensor | None]
"""The arguments of `SOMTab.forward`."""


class Runs(NamedTuple):
    """How tokens lie end to end: each table has some sets of equal length."""

    sets: list[int]
    lengths: list[int]

    def split(self, tokens_RF: Tensor) -> list[Tensor]:
        """Views [G, L, F], one for each table."""
        parts = tokens_RF.split([sets * length for sets, length in zip(*self, strict=True)])
        return [part.unflatten(0, (sets, -1)) for part, sets in zip(parts, self.sets, strict=True)]

    def places(self, spans: Sequence[slice], device: torch.device) -> Tensor:
        """Where the tokens stand that each table's span cuts from its sets."""
        every_R1 = torch.arange(sum(sets * length for sets, length in zip(*self, strict=True)), device=device)[:, None]
        return join([part[:, span].flatten() for part, span in zip(self.split(every_R1), spans, strict=True)])


def packed_forward(model: SOMTab, tables: Sequence[NetworkInput]) -> list[Tensor]:
    """Return what `model(*table)` would for each table. The model must have no kernel head."""
    assert model.kernel is None, "the recipe's check keeps the kernel head from packed passes"
    encoder, inputs, late, units = model.encoder, [], [], []
    for X_BNM, y_BT, n_features_B in tables:
        check_context(X_BNM, y_BT, n_features_B)
        tasks, length, features = X_BNM.shape
        classes_BT, labels_BTD, _, unit = model.embed_labels(y_BT)
        counts_B = classes_BT.new_full((tasks,), features) if n_features_B is None else n_features_B
        inputs.append(encoder.cells.inputs(X_BNM, classes_BT, counts_B, range(features)).flatten(0, 1))
        late.append(functional.pad(labels_BTD, (0, 0, 0, length - y_BT.shape[1])).flatten(0, 1))
        units.append(unit)
    contexts = [y.shape[1] for _, y, _ in tables]
    rows = Runs([len(X) for X, _, _ in tables], [X.shape[1] for X, _, _ in tables])
    columns = rows._replace(sets=[len(X) * X.shape[2] for X, _, _ in tables])

    cells_RE = encoder.cells(join(inputs)).to(encoder.sample.row_tokens.dtype)
    in_context = columns.places([slice(n) for n in contexts], cells_RE.device)
    for block in encoder.variable.blocks:
        assert isinstance(block, VariableBlock)
        cells_RE = _down_columns(block, cells_RE, columns, in_context, contexts)
    rows_RD = _along_rows(encoder.sample, cells_RE, columns, tables) + join(late)
    queries = _read_context(model.reader, rows_RD, rows, contexts)
    return [model.answer(queries_BQD, None, unit) for queries_BQD, unit in zip(queries, units, strict=True)]


def _read(
    attention: Attention, queries: Sequence[Tensor], sources_RF: Tensor, runs: Runs, norm: Norm, plus_RF: Tensor
) -> Tensor:
    """`Attention.forward`, in which each table's projected queries read that table's run of the sources."""
    keys, values = (
        runs.split(x.transpose(1, 2).view_as(sources_RF)) for x in attention.project(sources_RF[None], norm)
    )
    reads = [
        attention.read(queries_GHLP, KeysValues(*sources)).flatten(2).flatten(0, 1)
        for queries_GHLP, *sources in (
            map(attention.split_heads, own) for own in zip(queries, keys, values, strict=True)
        )
    ]
    return attention.out(join(reads), plus=plus_RF)


def _down_columns(
    block: VariableBlock, cells_RE: Tensor, columns: Runs, in_context: Tensor, contexts: list[int]
) -> Tensor:
    """`VariableBlock.forward`."""
    read, back, count = block.read, block.read_back, sum(columns.sets)
    seeds_KE = read.seeds()
    queries = [read.attention.query(seeds_KE[None], norm=read.seed_norm)] * len(contexts)
    context = cells_RE.index_select(0, in_context), columns._replace(lengths=contexts)
    slots_RE = _read(read.attention, queries, *context, read.token_norm, seeds_KE.repeat(count, 1))
    slots_RE = block.mix(read.feed_forward(slots_RE).unflatten(0, (count, -1))).flatten(0, 1)
    queries = columns.split(back.attention.query(cells_RE, norm=back.token_norm))
    slots = columns._replace(lengths=[len(seeds_KE)] * len(contexts))
    return back.feed_forward(_read(back.attention, queries, slots_RE, slots, back.slot_norm, cells_RE))


def _along_rows(sample: SampleEncoder, cells_RE: Tensor, columns: Runs, tables: Sequence[NetworkInput]) -> Tensor:
    """The sample-level encoder. A row is a set whose tokens are both keys and values, with its padding last."""
    probes_HKE, read = sample.probes(), sample.read
    heads, slots, width = probes_HKE.shape
    probes_11FE = probes_HKE.transpose(0, 1).reshape(1, 1, -1, width) * width**0.5  # `read` divides by this.
    shared_KE, means = read.token_norm(sample.row_tokens), []
    for cells_GNE, (X_BNM, _, n_features_B) in zip(columns.split(read.token_norm(cells_RE)), tables, strict=True):
        cells_RME = cells_GNE.view(X_BNM.shape[2], -1, width).transpose(0, 1)
        tokens_R1LE = torch.cat([shared_KE.expand(len(cells_RME), -1, -1), cells_RME], dim=1).unsqueeze(1)
        lengths_R = None
        if n_features_B is not None:
            lengths_R = (n_features_B + len(shared_KE)).unsqueeze(1).expand(X_BNM.shape[:2]).flatten()
        means.append(read.attention.read(probes_11FE, KeysValues(tokens_R1LE, tokens_R1LE), lengths_R))
    return sample(sample.values(join(means).reshape(-1, slots, heads, width)))


def _read_context(reader: Reader, rows_RD: Tensor, rows: Runs, contexts: list[int]) -> list[Tensor]:
    """`Reader.forward`: each table's queries [B, Q, D]."""
    if not isinstance(reader.blocks[0], AttentionBlock):  # Mamba-2 runs along one table's rows at a time.
        return [reader(rows_BND, n) for rows_BND, n in zip(rows.split(rows_RD), contexts, strict=True)]
    in_context = rows.places([slice(n) for n in contexts], rows_RD.device)
    for block in reader.blocks:
        assert isinstance(block, AttentionBlock)
        context = rows_RD.index_select(0, in_context), rows._replace(lengths=contexts)
        if block is reader.blocks[-1]:
            rows_RD = rows_RD.index_select(0, rows.places([slice(n, None) for n in contexts], rows_RD.device))
            rows = rows._replace(lengths=[length - n for length, n in zip(rows.lengths, contexts, strict=True)])
        queries = rows.split(block.attention.query(rows_RD, norm=block.norm))
        rows_RD = block.feed_forward(_read(block.attention, queries, *context, block.norm, rows_RD))
    return rows.split(rows_RD)
