"""`cspi study`."""

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

from cspi.flows.cli.options import json_flag, reached, scheduler_flag
from cspi.flows.terminal import print_json, say
from cspi.tasks.runtime import prefect_session
from cspi.tasks.study.settings import MAX_WORKERS, MENU_NAMES, SYNTHETIC_NAMES, StudySettings

if TYPE_CHECKING:
    from cspi.study.summary import Result
    from cspi.tasks.study.record import Study


def _words(ctx: click.Context, parameter: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",") if word.strip()]


def _numbers(ctx: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    words = _words(ctx, parameter, text)
    try:
        return words and [float(word) for word in words]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers, such as 0.01,0.05.") from None


@click.command(epilog=f"The synthetic worlds are {', '.join([*SYNTHETIC_NAMES, *MENU_NAMES])}.")
@click.option(
    "--worlds",
    metavar="A,B",
    callback=_words,
    help="Worlds, or the groups paper, null, menus and null-menus [all but those of menus].",
)
@click.option("--jobs", metavar="FILE", help="The JOBS data, behaghel.csv. Adds the world jobs.")
@click.option("--methods", metavar="A,B", callback=_words, help="Methods, and oracle [all].")
@click.option("--guard", metavar="on|off|both", help="The small-sample guard [both].")
@click.option("--gammas", metavar="A,B", callback=_numbers, help="Values of γ [0.01,0.05,0.1,0.2].")
@click.option("--replicates", type=int, metavar="N", help="Experiments in each world [500].")
@click.option("--learner", metavar="NAME", help="linear (default) or lightgbm.")
@click.option("--cutoffs", metavar="A,B", callback=_words, help="Candidates [each world's own].")
@click.option("--simulations", type=int, metavar="N", help="Draws behind a critical value [10000].")
@click.option("--seed", type=int, metavar="N", help="Decides every experiment and review [0].")
@click.option("--out", metavar="FOLDER", help="Where to write the table and figures [CSPI_HOME].")
@click.option(
    "--workers", type=click.IntRange(1, MAX_WORKERS), metavar="N", help="Processes [one a core]."
)
@scheduler_flag
@json_flag
def command(as_json: bool, workers: int | None, scheduler: str | None, **flags: Any) -> None:
    """Measure the methods on simulated experiments whose truth is known.

    It reports each method's pass rate, expected gain and harm rate, draws the paper's figures,
    and logs both to MLflow.
    """
    settings = StudySettings(**{name: value for name, value in flags.items() if value is not None})
    if scheduler is not None and workers is not None:
        raise click.UsageError("Give --workers or --scheduler, not both: a cluster has its own.")
    address = reached(scheduler)
    with prefect_session():
        from cspi.flows.study import local_runner, study
        from cspi.tasks.partitioned.connection import task_runner

        with task_runner(address) if address else nullcontext(local_runner(workers)) as runner:
            result = study.with_options(task_runner=runner)(settings)
    if as_json:
        print_json(result.summary())
    else:
        _show(result)


def _show(study: "Study") -> None:
    import pandas as pd

    click.echo(pd.DataFrame(map(_cells, study.results)).to_string(index=False))
    say()
    say(f"± is one Monte Carlo standard error, from {study.settings.replicates:,} replicates.")
    say(f"Table and figures: {study.folder}")
    say(f"Record: MLflow run {study.run_id} ({study.url or '`cspi up` shows it'})")


def _cells(result: "Result") -> dict[str, str]:
    return {
        "world": result.world,
        "method": result.method,
        "guard": "on" if result.guard else "off",
        "γ": f"{result.gamma:g}",
        "pass rate": f"{result.pass_rate:.3f} ± {result.pass_rate_se:.3f}",
        "expected gain": f"{result.gain:.3g} ± {result.gain_se:.2g}",
        "harm rate": f"{result.harm_rate:.3f} ± {result.harm_rate_se:.3f}",
    }
