"""`somtab config`: print a resolved recipe."""

import sys
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def config(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[RECIPE] [key=value ...]", help="A recipe's name or file, then any overrides."),
    ] = None,
) -> None:
    """Print every key of a recipe as YAML, with the overrides applied."""
    from somtab.config.load import dump_recipe, recipe_from_arguments

    sys.stdout.write(dump_recipe(recipe_from_arguments(arguments)))
