"""`somtab init`: write an untrained model."""

from pathlib import Path
from typing import Annotated

import typer

from somtab.cli.output import out
from somtab.errors import InputError

app = typer.Typer()


@app.command()
def init(
    destination: Annotated[str, typer.Option("--out", metavar="DIR", help="The model folder to write.")],
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[RECIPE] [key=value ...]", help="A recipe's name or file, then any overrides."),
    ] = None,
) -> None:
    """Write the untrained model that a recipe's run starts from, for timing and tests."""
    from somtab.config.load import recipe_from_arguments

    recipe = recipe_from_arguments(arguments)
    if "://" in destination:
        raise InputError("--out takes a local folder. Write the model there, then copy it.")
    folder = Path(destination).expanduser()
    _refuse_trained(folder)

    from somtab.model.format import save_model
    from somtab.training.initial import initial_model

    model = initial_model(recipe)
    described = recipe.model_dump(mode="json", exclude={"run", "tracking"})
    save_model(model, folder, {"recipe_name": recipe.name, "recipe": described, "steps": 0, "seed": recipe.seed})
    parameters = sum(parameter.numel() for parameter in model.parameters())
    out.print(f"Wrote an untrained '{recipe.name}' model of {parameters:,} parameters to {folder}")


def _refuse_trained(folder: Path) -> None:
    """Only another untrained model may be replaced: a trained one can stand for weeks of work."""
    from somtab.model.format import CONFIG_FILE, WEIGHTS_FILE, read_metadata

    if not any((folder / name).exists() for name in (CONFIG_FILE, WEIGHTS_FILE)):
        return
    refusal = InputError(f"{folder} holds files that are not an untrained model. Choose another --out, or remove them.")
    try:
        steps = read_metadata(folder).get("steps")
    except InputError as error:
        raise refusal from error
    if steps != 0:
        raise refusal
