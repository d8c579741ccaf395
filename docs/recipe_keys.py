"""Print docs/recipe-keys.md from the schema. `make docs` runs this, and a test holds the page to it."""

import json

from pydantic import BaseModel

from somtab.config.recipe import Recipe

INTRODUCTION = """\
# Recipe keys

Every key with its default, which is the paper's value where the paper gives one. [Recipes](recipes.md) explains how to
set them. `make docs` writes this page from `somtab/config/`."""


def section(values: BaseModel, prefix: str = "") -> list[str]:
    """A table of the section's own keys, then its subsections."""
    rows, below = [], []
    for name, field in type(values).model_fields.items():
        value, key = getattr(values, name), prefix + name
        meaning = " ".join((field.description or "").split()).replace("|", r"\|")
        if isinstance(value, BaseModel):
            below += ["", f"{'###' if prefix else '##'} {key}", *(["", meaning] if meaning else [])]
            below += section(value, key + ".")
        else:
            shown = value if isinstance(value, str) else json.dumps(value)
            rows.append(f"| `{key}` | `{shown}` | {meaning} |")
    return (["", "| Key | Default | Meaning |", "| --- | --- | --- |", *rows] if rows else []) + below


def page() -> str:
    """The whole page."""
    return "\n".join([INTRODUCTION, *section(Recipe())]) + "\n"


if __name__ == "__main__":
    print(page(), end="")
