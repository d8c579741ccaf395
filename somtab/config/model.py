"""The architecture: Appendix A of the paper, with its values as the defaults."""

from typing import Literal, Self

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from somtab.config.base import Section


class MambaConfig(Section):
    """The Mamba-2 layers, with the meanings that `mamba_ssm.Mamba2` gives these sizes."""

    state: PositiveInt = 128
    """Size of the recurrent state of each channel."""
    head_size: PositiveInt = 32
    """Channels that share one decay rate."""
    expand: PositiveInt = 2
    """Inner width, as a multiple of the layer's width."""
    conv: PositiveInt = 4
    """Positions that the causal convolution covers."""


class KernelConfig(Section):
    """The kernel head, which is not part of the paper: a Gaussian process whose kernel the network chooses."""

    enabled: bool = False
    """Add the head."""
    form: int = Field(default=1, ge=1, le=2)
    """The second form adds categories, thresholds, additive terms, a reader of its errors, and regression."""
    width: PositiveInt = 32
    """Hidden width of the head's layers."""
    revisions: NonNegativeInt = 2
    """Times that the kernel is revised from the likelihood's gradients. Each costs one more solve."""
    tuning_rows: int = Field(default=1024, ge=16)
    """The kernel is chosen on a stratified sample of at most this many context rows."""
    block_rows: int = Field(default=4096, ge=16)
    """A longer context is solved in blocks of at most this many rows, averaged in form 1 and joined in form 2."""
    inducing_rows: PositiveInt = 768
    """In form 2, this many context rows carry what the blocks have in common."""


class ModelConfig(Section):
    """Everything that decides the network's parameters and the function it computes."""

    width: PositiveInt = 128
    """Width of a cell token and of a slot. A row is `sample_slots` times as wide."""
    heads: PositiveInt = 8
    """Attention heads in the variable-level and sample-level encoders."""
    ffn_factor: PositiveInt = 2
    """Hidden width of the feed-forward layers and of the head, as a multiple of their input."""
    variable_blocks: PositiveInt = 3
    """Set-to-order blocks that run down each column."""
    variable_slots: PositiveInt = 64
    """Slots that summarise the context rows of a column."""
    sample_blocks: PositiveInt = 3
    """Mamba-2 blocks over the slots of each row."""
    sample_slots: PositiveInt = 4
    """Slots that summarise a row."""
    row_tokens: PositiveInt = 4
    """Learned tokens that join the cells of every row."""
    reader: Literal["attention", "mamba"] = "attention"
    """How queries read the context. `mamba` is the paper's ablation."""
    reader_blocks: PositiveInt = 12
    """Blocks in the reader."""
    reader_heads: PositiveInt = 8
    """Attention heads in the reader."""
    max_classes: int = Field(default=10, ge=2)
    """Classes that one forward pass can tell apart."""
    group_offsets: tuple[NonNegativeInt, ...] = Field(default=(0, 1, 3), min_length=1)
    """A cell token is made from the features this far to its right, wrapping round."""
    mamba: MambaConfig = MambaConfig()
    """The Mamba-2 layers."""
    kernel: KernelConfig = KernelConfig()
    """The kernel head."""

    @property
    def row_width(self) -> int:
        """Width of a row's representation, and of the reader."""
        return self.width * self.sample_slots

    @property
    def members(self) -> int:
        """The ensemble that suits the model. The head's second form gains too little from another view of a table."""
        return 1 if self.kernel.enabled and self.kernel.form == 2 else 4

    @model_validator(mode="after")
    def _heads_divide_widths(self) -> Self:
        inner = self.width * self.mamba.expand
        for part, size, whole, total in (
            ("heads", self.heads, "width", self.width),
            ("reader_heads", self.reader_heads, "width x sample_slots", self.row_width),
            ("mamba.head_size", self.mamba.head_size, "width x mamba.expand", inner),
        ):
            if total % size:
                raise ValueError(f"{part} ({size}) must divide {whole} ({total})")
        return self
