"""`somtab doctor`: check a machine or a cluster before a long run."""

from typing import Annotated

import typer
from rich.text import Text

from somtab.cli.output import out
from somtab.errors import SomtabError

app = typer.Typer()

_STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red", "skipped": "dim"}


@app.command()
def doctor(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[RECIPE] [key=value ...]", help="A recipe's name or file, then any overrides."),
    ] = None,
    seconds: Annotated[int, typer.Option(min=1, metavar="N", help="Seconds to time the prior, and the trainer.")] = 5,
    wait: Annotated[int, typer.Option(min=1, metavar="N", help="Seconds to wait for a busy or new node.")] = 300,
) -> None:
    """Check resources, storage, tracking and kernels before a long run.

    It also times a prior worker and a trainer, and prints the prior workers needed and the expected duration.
    The exit status is 1 if a check fails.
    """
    from somtab.config.load import recipe_from_arguments
    from somtab.distributed.doctor.checks import Finding, examine

    def show(finding: Finding) -> None:
        status = (f"{finding.status:<8}", _STYLES[finding.status])
        out.print(Text.assemble(status, f" {finding.check:<14} {finding.detail}"))

    recipe = recipe_from_arguments(arguments)
    out.print(f"Checking what recipe '{recipe.name}' needs.")
    findings = examine(recipe, seconds, wait, show)
    if failed := dict.fromkeys(finding.check for finding in findings if finding.status == "failed"):
        raise SomtabError(f"recipe '{recipe.name}' is not ready to run here. Failed: {', '.join(failed)}.")
    out.print(f"Recipe '{recipe.name}' is ready to run here.")
