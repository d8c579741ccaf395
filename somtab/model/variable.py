"""The variable-level encoder (Appendix A.3): each column is summarised from its context rows."""

from torch import Tensor, nn

from somtab.config.model import ModelConfig
from somtab.model.attention import KeysValues
from somtab.model.layers import branch_gain
from somtab.model.set_order import MambaBlock, ReadBack, SetRead

ColumnMemory = list[KeysValues]
"""The slots of some columns, for each block. Later query rows need nothing else of them."""


class VariableBlock(nn.Module):
    """Set read, Mamba-2 and readback, down a column."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        gain = branch_gain(config.variable_blocks)
        self.read = SetRead(config, config.variable_slots, gain)
        self.mix = MambaBlock(config, config.width, gain)
        self.read_back = ReadBack(config, gain)

    def forward(self, cells_GNE: Tensor, n_context: int) -> tuple[Tensor, KeysValues]:
        """Update the cells of all rows from slots that only the context rows fill."""
        memory = self.read_back.remember(self.mix(self.read(cells_GNE[:, :n_context])))
        return self.read_back(cells_GNE, memory), memory


class VariableEncoder(nn.Module):
    """The blocks in sequence. Columns do not see one another here."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(VariableBlock(config) for _ in range(config.variable_blocks))

    def forward(self, cells_GNE: Tensor, n_context: int) -> tuple[Tensor, ColumnMemory]:
        """Encode columns whose first `n_context` cells are the context."""
        memories = []
        for block in self.blocks:
            cells_GNE, memory = block(cells_GNE, n_context)
            memories.append(memory)
        return cells_GNE, memories

    def recall(self, cells_GQE: Tensor, memories: ColumnMemory) -> Tensor:
        """Encode more query cells of columns that were encoded before."""
        for block, memory in zip(self.blocks, memories, strict=True):
            assert isinstance(block, VariableBlock)
            cells_GQE = block.read_back(cells_GQE, memory)
        return cells_GQE
