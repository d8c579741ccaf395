"""From a table to cell tokens (Appendix A.1)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.config.model import ModelConfig
from somtab.model.matmul import linear


class CellEmbedding(nn.Module):
    """e = W_x (grouped values) + b_x, plus the early label embedding in context rows."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.offsets = config.group_offsets
        self.values = nn.Linear(len(self.offsets), config.width)
        self.labels = nn.Embedding(config.max_classes, config.width)
        nn.init.normal_(self.values.weight, std=len(self.offsets) ** -0.5)
        # Without a bias of the values' own size, layer norm would erase how large a value is.
        nn.init.normal_(self.values.bias, std=0.5)
        nn.init.normal_(self.labels.weight, std=0.5)

    def inputs(self, X_BNM: Tensor, y_BT: Tensor, counts_B: Tensor, columns: range) -> Tensor:
        """Return [len(columns) x B, N, F]: each cell's group of values and its one-hot label.

        Groups wrap round at a task's own number of features, so padding is never read.
        """
        tasks, rows, _ = X_BNM.shape
        own_M1 = torch.arange(columns.start, columns.stop, device=X_BNM.device).unsqueeze(1)
        task_B = torch.arange(tasks, device=X_BNM.device)
        groups = [X_BNM.mT[task_B, (own_M1 + offset) % counts_B] for offset in self.offsets]
        labels_BTC = functional.one_hot(y_BT, self.labels.num_embeddings).to(X_BNM.dtype)
        labels_BNC = functional.pad(labels_BTC, (0, 0, 0, rows - y_BT.shape[1]))
        labels_MBNC = labels_BNC.expand(len(columns), -1, -1, -1)
        return torch.cat([torch.stack(groups, dim=-1), labels_MBNC], dim=-1).flatten(0, 1)

    def forward(self, inputs_GNF: Tensor) -> Tensor:
        """Return the tokens [G, N, E]. One product embeds both the values and the label."""
        weight_EF = torch.cat([self.values.weight, self.labels.weight.T], dim=1)
        return linear(inputs_GNF, weight_EF, self.values.bias)
