"""The architecture: Appendix A of the paper, with its values as the defaults."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, NonNegativeInt, PositiveInt, model_validator

from somtab.config.base import Section
from somtab.config.kernel import KernelConfig
from somtab.config.own_code import Options, address_or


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


class ExtrasConfig(Section):
    """Layers that are not the paper's."""

    column_codes: bool = False
    """A row keeps its cells' weighted values along a fixed direction for each column. Interactions need it."""
    pairs: bool = False
    """Cells and rows are told what pairs of columns say about the label together."""
    curves: bool = False
    """Cells, rows and logits are told each column's effect on the label, from a curve that is fitted to the context."""
    context_size: bool = False
    """The network is told the context's length, and the reader's attention sharpens with it."""
    votes: bool = False
    """The outputs add an attention over the context's labels."""

    @property
    def any(self) -> bool:
        """Whether one of them is on."""
        return True in self.model_dump().values()


class ModelConfig(Section):
    """Everything that decides the network's parameters and the function it computes."""

    network: Annotated[str, AfterValidator(address_or("Class", "mine:Net", "somtab"))] = "somtab"
    """`somtab` is the paper's network. `module:Class` is [your own](own-network.md), which ignores the sizes below."""
    options: Options = Field(default_factory=dict)
    """Keyword arguments of your own network or reader block."""
    fingerprint: str | None = None
    """Of the source of your own network or reader block. A run fills it in, and refuses code that no longer matches."""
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
    reader: Annotated[str, AfterValidator(address_or("Class", "mine:Block", "attention", "mamba"))] = "attention"
    """How queries read the context. `mamba` is the paper's ablation, and `module:Class` a block of your own."""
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
    extras: ExtrasConfig = ExtrasConfig()
    """Layers that are not the paper's."""
    kernel: KernelConfig = KernelConfig()
    """The kernel head."""

    @property
    def row_width(self) -> int:
        """Width of a row's representation, and of the reader."""
        return self.width * self.sample_slots

    @property
    def own_code(self) -> tuple[str, str] | None:
        """The key that names a class of the user's own, and its address."""
        named = [("model.network", self.network), ("model.reader", self.reader)]
        return next(((key, address) for key, address in named if ":" in address), None)

    @property
    def has_code(self) -> bool:
        """Whether its models hold code. A run of this recipe trusts that, since the recipe named it."""
        return self.own_code is not None

    @property
    def fewest_parameters(self) -> int:
        """A floor, which grows with every size. Stored sizes are held against it before anything is built."""
        if self.own_code and self.own_code[0] == "model.network":
            return 0
        width, mamba, kernel = self.width, self.mamba, self.kernel

        def mamba_block(size: int) -> int:
            return size * (size * (self.ffn_factor + mamba.expand) + mamba.state + mamba.conv)

        encoder = (self.variable_blocks + self.sample_blocks) * mamba_block(width)
        encoder += width * (self.variable_blocks * self.variable_slots + self.row_tokens + len(self.group_offsets))
        blocks = {"attention": self.ffn_factor * self.row_width**2, "mamba": mamba_block(self.row_width)}
        head = kernel.enabled * kernel.width * (kernel.width + kernel.revisions)
        return encoder + self.reader_blocks * blocks.get(self.reader, 1) + self.max_classes * self.row_width + head

    @property
    def members(self) -> int:
        """The ensemble that suits the model. The head's second form gains too little from another view of a table."""
        return 1 if self.kernel.enabled and self.kernel.form == 2 else 4

    @model_validator(mode="after")
    def _parts_go_together(self) -> Self:
        if ":" in self.network and (":" in self.reader or self.kernel.enabled):
            raise ValueError(
                f"network={self.network} is the whole network, so it takes neither the kernel head nor a reader "
                "block. Set model.kernel.enabled=false and model.reader=attention, or model.network=somtab"
            )
        if self.extras.any and (":" in self.network or self.kernel.enabled):
            raise ValueError("extras go with neither the kernel head nor a network of your own. Turn them off")
        if self.options and self.own_code is None:
            raise ValueError("options are for a class of your own. Name it in model.network or model.reader")
        return self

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
