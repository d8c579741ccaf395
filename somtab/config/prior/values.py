"""Kinds of value that only the prior's recipe keys take."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from somtab.config.base import Probability, Section, ordered

_AboveOne = Annotated[float, Field(gt=1)]
_Several = Annotated[int, Field(ge=2)]
# A leaf's index has to fit in a byte.
_Depth = Annotated[int, Field(ge=1, le=8)]
# Ancestors are computed by recursion, which Python limits.
_Nodes = Annotated[int, Field(ge=1, le=256)]

NodeRange = Annotated[tuple[_Nodes, _Nodes], AfterValidator(ordered)]
AboveOneRange = Annotated[tuple[_AboveOne, _AboveOne], AfterValidator(ordered)]
ProbabilityRange = Annotated[tuple[Probability, Probability], AfterValidator(ordered)]
SeveralRange = Annotated[tuple[_Several, _Several], AfterValidator(ordered)]
DepthRange = Annotated[tuple[_Depth, _Depth], AfterValidator(ordered)]


class RelativeWeights(Section):
    """Weights of named options. Unlike a mixture's they need not sum to one, as each task perturbs them."""

    def weights(self) -> dict[str, float]:
        """Each option's weight, in the order of declaration."""
        return {name: getattr(self, name) for name in type(self).model_fields}

    @model_validator(mode="after")
    def _something_can_be_drawn(self) -> Self:
        if not any(self.weights().values()):
            raise ValueError("every weight is 0, so nothing can be drawn. Raise at least one")
        return self
