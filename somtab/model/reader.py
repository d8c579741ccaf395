"""The context-only reader (Appendix A.4), and the Mamba reader of the paper's ablation."""

import torch
from torch import Tensor, nn

from somtab.config.model import ModelConfig
from somtab.model.attention import Attention, KeysValues
from somtab.model.blocking import by_rows, run
from somtab.model.layers import FeedForward, Norm, branch_gain
from somtab.model.mamba import MambaState
from somtab.model.set_order import MambaBlock

BlockMemory = KeysValues | MambaState
ReaderMemory = list[BlockMemory]
"""What queries read of the context, for each block."""


class AttentionBlock(nn.Module):
    """G + MHA(LN(G), LN(G_ctx), LN(G_ctx)), then a feed-forward layer."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        gain = branch_gain(config.reader_blocks)
        self.norm = Norm(config.row_width)
        self.attention = Attention(config.row_width, config.reader_heads, gain)
        self.feed_forward = FeedForward(config.row_width, config.ffn_factor, gain)

    def forward(self, rows_BND: Tensor, n_context: int, first: int) -> tuple[Tensor, KeysValues]:
        """Return the rows from `first` on, updated from the context, and its memory."""
        memory = self.attention.project(rows_BND[:, :n_context].contiguous(), self.norm)
        return self.recall(rows_BND[:, first:].contiguous() if first else rows_BND, memory), memory

    def recall(self, queries_BQD: Tensor, memory: KeysValues) -> Tensor:
        """Update queries from the memory of a context."""
        return by_rows(lambda part: self.feed_forward(self.attention(part, memory, part, self.norm)), queries_BQD)


class MambaReaderBlock(nn.Module):
    """Mamba-2 along the context rows. Each query, on its own, is the row after the last."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.mix = MambaBlock(config, config.row_width, branch_gain(config.reader_blocks))

    def forward(self, rows_BND: Tensor, n_context: int, first: int) -> tuple[Tensor, MambaState]:
        """Return the rows from `first` on, updated from the context, and its memory."""
        context_BTD, queries_BQD = rows_BND[:, :n_context], rows_BND[:, n_context:]
        mixed_BTD, memory = self.mix.mamba.remember(self.mix.norm(context_BTD))
        context_BTD = self.mix.feed_forward((context_BTD + mixed_BTD)[:, first:])
        return torch.cat([context_BTD, self.recall(queries_BQD, memory)], dim=1), memory

    def recall(self, queries_BQD: Tensor, memory: MambaState) -> Tensor:
        """Update queries from the memory of a context."""
        read_BQD = self.mix.mamba.branch(memory, self.mix.norm(queries_BQD))
        return self.mix.feed_forward(queries_BQD + read_BQD)


class Reader(nn.Module):
    """The blocks in sequence. Nothing ever reads a query row."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        block = AttentionBlock if config.reader == "attention" else MambaReaderBlock
        self.blocks = nn.ModuleList(block(config) for _ in range(config.reader_blocks))

    def forward(self, rows_BND: Tensor, n_context: int, recompute: bool = False) -> Tensor:
        """Return the queries [B, Q, D]. A block's keys and values are dropped as it ends."""
        for block, first in self._plan(n_context):
            rows_BND = run(recompute, block, rows_BND, n_context, first)[0]
        return rows_BND

    def remember(self, context_BTD: Tensor) -> ReaderMemory:
        """Return what queries will read of these context rows."""
        n_context, memories = context_BTD.shape[1], []
        for block, first in self._plan(n_context):
            context_BTD, memory = block(context_BTD, n_context, first)
            memories.append(memory)
        return memories

    def recall(self, queries_BQD: Tensor, memories: ReaderMemory) -> Tensor:
        """Return the queries [B, Q, D] after they have read a remembered context."""
        for block, memory in zip(self.blocks, memories, strict=True):
            queries_BQD = block.recall(queries_BQD, memory)  # type: ignore[operator]  # ModuleList forgets types.
        return queries_BQD

    def _plan(self, n_context: int) -> list[tuple[nn.Module, int]]:
        """Each block, and the first row it must update: no one reads the last one's context."""
        return [(block, n_context if block is self.blocks[-1] else 0) for block in self.blocks]
