"""`somtab prior`: draw and measure what a recipe's prior generates."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()

PAGE_NAME = "prior.html"


@app.command()
def prior(
    out: Annotated[Path, typer.Option(metavar="DIR", help=f"The folder in which to write {PAGE_NAME}.")],
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[RECIPE] [key=value ...]", help="A recipe's name or file, then any overrides."),
    ] = None,
    tasks: Annotated[int, typer.Option(min=1, help="How many of the run's tasks to measure.")] = 1000,
    forests: Annotated[int, typer.Option(min=1, help="How many of those to try with a random forest.")] = 100,
) -> None:
    """Write a page that shows the tasks of a recipe: samples, difficulty, shares, rejections and mechanisms."""
    from somtab.cli import output
    from somtab.config.load import recipe_from_arguments
    from somtab.errors import InputError

    recipe = recipe_from_arguments(arguments)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {out} cannot be used as a folder ({error.strerror}). Choose another") from error

    from somtab.experiments.prior_survey import spread_addresses, take_survey
    from somtab.report.prior import prior_page, summary

    addresses = spread_addresses(recipe, tasks)
    if len(addresses) < tasks:
        output.err.print(f"Recipe {recipe.name} trains on only {len(addresses):,} tasks. Measuring all of them.")
    with output.progress("Measuring tasks", len(addresses)) as advance:
        survey = take_survey(recipe, addresses, forests, advance)
    prior_page(recipe, survey).write(out / PAGE_NAME)
    output.print_table([f"Prior of {recipe.name}", ""], summary(survey))
    output.out.print(f"\nWrote {out / PAGE_NAME}")
