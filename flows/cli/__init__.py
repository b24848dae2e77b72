"""The `matformer` command. Each command's file imports what is heavy only when it runs."""

import io
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from flows.cli import (
    calculate,
    calibrate,
    calibrate_force_field,
    check,
    collect,
    deployments,
    doctor,
    evaluate,
    export,
    fetch,
    generate,
    models,
    predict,
    prune,
    publish,
    relax,
    report,
    screen,
    search,
    sql,
    train,
)
from flows.messages import cause_of, tell, to_standard_error
from matformer.numerics.ending import is_ending, on_signal

app = typer.Typer(
    help="Screen crystals with periodic graph transformers, and query the results in SQL.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    screen.screen,
    generate.generate,
    search.search,
    predict.predict,
    relax.relax,
    check.check,
    calculate.calculate,
    sql.sql,
    report.report,
    export.export,
    collect.collect,
    fetch.fetch,
    train.train,
    evaluate.evaluate,
    calibrate.calibrate,
    calibrate_force_field.calibrate_force_field,
    models.models,
    publish.publish,
    prune.prune,
    doctor.doctor,
    deployments.serve,
    deployments.deploy,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"matformer {version('matformer')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, on_signal)
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        # Piped tables are UTF-8, also where the locale's own encoding lacks a user's letters.
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)
    try:
        with to_standard_error():
            app(arguments, prog_name="matformer")
    except Exception as error:
        cause = cause_of(error)
        if cause is None or is_ending() or os.environ.get("MATFORMER_TRACEBACK"):
            raise
        tell(f"Error: {cause}")
        sys.exit(1)
