"""`somtab scale`: resize a running job."""

from typing import Annotated

import typer

from somtab.cli.output import out
from somtab.cli.status import Name, Storage
from somtab.errors import InputError

app = typer.Typer()

_MOST = 10_000


@app.command()
def scale(
    name: Name,
    prior_workers: Annotated[str, typer.Option(metavar="N", help="A count, or auto to follow the queue.")],
    storage: Storage = None,
) -> None:
    """Change the number of prior workers of a running job. The tasks and the weights stay the same."""
    from somtab.run.status import find_run, request_prior_workers

    if prior_workers != "auto" and not (prior_workers.isdecimal() and 1 <= int(prior_workers) <= _MOST):
        raise InputError(f"--prior-workers takes a count from 1 to {_MOST:,}, or auto, not {prior_workers!r}.")
    request_prior_workers(find_run(name, storage), "auto" if prior_workers == "auto" else int(prior_workers))
    out.print(f"Run '{name}' will have prior workers: {prior_workers}. `somtab status` shows them as they start.")
