"""Recipe keys that bring a user's own generators and tables into the stream of tasks."""

import re
from typing import Annotated

from pydantic import Field, JsonValue, StringConstraints, field_validator

from somtab.config.base import Probability, Section

_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
Name = Annotated[str, StringConstraints(pattern=r"^[\w-]+$")]


class CustomPrior(Section):
    """A function that makes tasks."""

    function: str
    """`module:function`, called as `function(rng, rows, features, classes, **options)`. It returns `X, y`.
    `classes` is 0 for regression."""
    share: Probability = 1.0
    """Share of all tasks that it makes."""
    options: dict[Name, JsonValue] = Field(default_factory=dict)
    """Further keyword arguments of the function. What reads as a number, `true` or `false` arrives as one."""
    fingerprint: str | None = None
    """Of the function's source. A run fills it in, and refuses a function that no longer matches it."""

    @field_validator("function")
    @classmethod
    def _names_a_function(cls, text: str) -> str:
        module, _, name = text.partition(":")
        if not all(part.isidentifier() for part in (*module.split("."), name)) or module.endswith(".py"):
            raise ValueError("write module:function, as in my_priors:stripes for stripes() in my_priors.py")
        return text

    @field_validator("options")
    @classmethod
    def _have_types(cls, options: dict[str, JsonValue]) -> dict[str, JsonValue]:
        return {name: _typed(value) for name, value in options.items()}


def _typed(value: JsonValue) -> JsonValue:
    """A recipe's values arrive as text, and no schema says what an option is."""
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if isinstance(value, dict):
        return {name: _typed(item) for name, item in value.items()}
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").isdecimal() else float(value)
    return value


class OwnTablesConfig(Section):
    """Real tables in the stream of tasks. `prior.tables=FOLDER` is short for `prior.tables.path=FOLDER`."""

    path: str | None = None
    """A folder or `s3://bucket/prefix` of table files."""
    share: Probability = 0.5
    """Share of all tasks that are cut from these tables."""
    target: str = "target"
    """The column that holds each table's target. A table without it lends its other columns as targets."""
    other_target_rate: Probability = 0.5
    """Chance that a task predicts another column than the target."""
    checksums: tuple[str, ...] = ()
    """Each table's checksum and name. A run fills them in, and refuses tables that no longer match."""
