"""The parts of a Set-to-Order Mamba block (Appendix A.2): set read, mixing and readback."""

import torch
from torch import Tensor, nn

from somtab.config.model import ModelConfig
from somtab.model.attention import Attention, KeysValues
from somtab.model.blocking import by_rows
from somtab.model.layers import FeedForward, Linear, Norm
from somtab.model.mamba import Mamba2

SEED_SIZE = 0.1


class SeedSlots(nn.Module):
    """U: a learned vector for each slot, plus an MLP of its coordinate in [0, 1]."""

    def __init__(self, slots: int, width: int) -> None:
        super().__init__()
        self.vectors = nn.Parameter(SEED_SIZE * torch.randn(slots, width))
        self.up = Linear(1, width)
        self.down = Linear(width, width, gain=SEED_SIZE)

    def forward(self) -> Tensor:
        """Return the seeds [K, E]."""
        coordinates_K = torch.linspace(0, 1, len(self.vectors), device=self.vectors.device)
        hidden_KE = self.up(coordinates_K.unsqueeze(1).to(self.vectors.dtype), gelu=True)
        return self.down(hidden_KE, plus=self.vectors)


class SetRead(nn.Module):
    """Z' = U + MHA(LN(U), LN(S), LN(S)), then a feed-forward layer: a set becomes a sequence."""

    def __init__(self, config: ModelConfig, slots: int, gain: float) -> None:
        super().__init__()
        self.seeds = SeedSlots(slots, config.width)
        self.seed_norm = Norm(config.width)
        self.token_norm = Norm(config.width)
        self.attention = Attention(config.width, config.heads, gain=1.0)
        self.feed_forward = FeedForward(config.width, config.ffn_factor, gain)

    def forward(self, tokens_GLE: Tensor) -> Tensor:
        """Return the slots [G, K, E] of each set."""
        seeds_1KE = self.seeds().unsqueeze(0)
        sources = self.attention.project(tokens_GLE.contiguous(), self.token_norm)
        return self.feed_forward(self.attention(seeds_1KE, sources, seeds_1KE, self.seed_norm))


class MambaBlock(nn.Module):
    """Z + Mamba2(LN(Z)), then a feed-forward layer."""

    def __init__(self, config: ModelConfig, width: int, gain: float) -> None:
        super().__init__()
        self.norm = Norm(width)
        self.mamba = Mamba2(width, config.mamba, gain)
        self.feed_forward = FeedForward(width, config.ffn_factor, gain)

    def forward(self, slots_GKE: Tensor) -> Tensor:
        """Mix the slots along their order."""
        return self.feed_forward(self.mamba(slots_GKE, self.norm, plus=slots_GKE))


class ReadBack(nn.Module):
    """S + MHA(LN(S), LN(Z), LN(Z)), then a feed-forward layer: each token reads the slots."""

    def __init__(self, config: ModelConfig, gain: float) -> None:
        super().__init__()
        self.token_norm = Norm(config.width)
        self.slot_norm = Norm(config.width)
        self.attention = Attention(config.width, config.heads, gain)
        self.feed_forward = FeedForward(config.width, config.ffn_factor, gain)

    def remember(self, slots_GKE: Tensor) -> KeysValues:
        """Put the slots in the form in which tokens read them."""
        return self.attention.project(slots_GKE, self.slot_norm)

    def forward(self, tokens_GLE: Tensor, memory: KeysValues) -> Tensor:
        """Update each token on its own."""
        return by_rows(lambda part: self.feed_forward(self.attention(part, memory, part, self.token_norm)), tokens_GLE)
