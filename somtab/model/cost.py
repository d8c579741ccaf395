"""What a task costs, counted from the sizes alone."""

from somtab.config.model import ModelConfig
from somtab.model.encoder import panels


def context_bytes(config: ModelConfig, rows: int, features: int, itemsize: int) -> int:
    """Estimate the peak memory of encoding one context and keeping it."""
    width, row_width, mamba = config.width, config.row_width, config.mamba
    columns = 2 * config.variable_blocks * features * config.variable_slots * width
    panel = 2 * len(panels(rows, features, width)[0]) * rows * width
    if config.reader == "attention":
        kept = 2 * config.reader_blocks * rows * row_width
        working = 4 * rows * row_width
    else:
        kept = config.reader_blocks * mamba.expand * row_width * mamba.state
        working = 24 * mamba.expand * rows * row_width
    float32_rows = 3 * rows * row_width
    return itemsize * (2 * columns + max(panel, kept + working)) + 4 * float32_rows
