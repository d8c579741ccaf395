"""`somtab sweep`: Ray Tune over the prior's mixtures and any other recipe key."""

import shlex
from typing import Annotated

import typer

from somtab.cli.output import out, print_table
from somtab.cli.pretrain import stop_on_signals
from somtab.errors import SomtabError

app = typer.Typer()

_ROWS_SHOWN = 20


@app.command()
def sweep(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SWEEP] [key=value ...]",
            help="smoke, quick (default), paper, a recipe or a file, then any overrides.",
        ),
    ] = None,
) -> None:
    """Search the prior's mixtures, or any recipe key, with Ray Tune, and write the best recipe.

    The same run.name again resumes. Besides any recipe key, it takes:

    \b
      trials=24                              runs, of which the first is the paper's mixture or the recipe
      search=optuna                          or random
      metric=synthetic_loss                  or log_loss, accuracy, macro_f1; for regression scaled_crps, r2
      parallel=2                             the most trials at once
      base=small                             the recipe that the trials start from
      space.prior.mix=simplex                sweep a section of weights; null takes it out
      space=null                             sweep only the keys that this command line names
      space.variant.choice=[{a: 1, b: 2}]    groups of keys that change together
      space.model.width.choice=[16,32]       or .uniform, .log_uniform, .integer=[low,high]
      tables.data=FOLDER                     as for `somtab evaluate` (default: bundled)
      tables.ranking=a,b tables.held_out=c   which tables rank, and which judge the winner
      asha.enabled=false                     let every trial finish
    """
    with stop_on_signals() as stop:
        from somtab.config.load import split_arguments
        from somtab.config.sweep import load_sweep

        settings = load_sweep(*split_arguments(arguments))

        from somtab.distributed.tune.studies import run_sweep

        folder, board = run_sweep(settings, stop)
    if board is None:
        out.print(f"Stopped with trials left, in {folder}. To go on, run the same command again.")
        return
    if board.winner is None:
        fault = next(trial.error for trial in board.trials if trial.error)
        raise SomtabError(f"no trial finished. The same command tries again. The first fault: {fault}")
    header, rows = board.summary()
    out.print()
    print_table(header, rows[:_ROWS_SHOWN])
    out.print(f"\n{board.conclusion()}\n")
    out.print(f"Report:      {folder}/report.html\nLeaderboard: {folder}/leaderboard.csv")
    best = f"{folder}/best.yaml"
    if "://" in best:
        out.print(f"Best recipe: {best} (copy it here for `somtab pretrain best.yaml`)")
    else:
        out.print(f"Train it:    somtab pretrain {shlex.quote(best)}")
