"""The `leeway` command."""

import atexit
import gc
import logging
import os
import signal
import sys
from typing import Annotated

import typer

from leeway.cli import commissioning, exit_codes, planning, reading, serving
from leeway.cli.console import Notices, print_error, print_line
from leeway.support.about import DISCLAIMER, VERSION
from leeway.support.errors import InputError, ServiceError

_ALLOCATIONS_BETWEEN_COLLECTIONS = 20_000

app = typer.Typer(
    help=f"Robust radiotherapy planning: the plan most likely to meet every goal under setup errors.\n\n{DISCLAIMER}",
    epilog=(
        "Exit codes: 0 done; 1 a server, worker or network failed; 2 bad input; 3 a goal is missed where it is "
        "required (the best plan is written)."
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(planning.plan, planning.demo, planning.evaluate, planning.compare, planning.dose),
    *(reading.inspect, reading.protocol, reading.dvh, reading.features, planning.cohort),
    *(serving.serve, planning.submit, serving.health, serving.receive, serving.send),
):
    app.command()(command)
app.add_typer(commissioning.app, name="commission")


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"leeway {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


class _Lines(logging.Handler):
    """Prints to standard output at once, so that the line is there even if the process is killed."""

    def emit(self, record: logging.LogRecord) -> None:
        print_line(record.getMessage(), "dim")
        sys.stdout.flush()


def main() -> None:
    # As an exception, a polite kill unwinds the run and removes its partial output.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Libraries would otherwise print their own version of a fault beside ours.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    logging.getLogger().addHandler(logging.NullHandler())
    logging.getLogger("leeway.support.kernels").addHandler(Notices())
    logging.getLogger("leeway.client").addHandler(_Lines())
    logging.getLogger("leeway.client").setLevel(logging.INFO)
    # The libraries' objects all stay. Searching them for garbage, also at the exit, would cost a second.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        app(prog_name="leeway")
    except (InputError, ServiceError) as error:
        print_error(str(error))
        sys.exit(exit_codes.BAD_INPUT if isinstance(error, InputError) else exit_codes.FAULT)
