"""The `leeway` command."""

import json
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from leeway.cli.console import print_error
from leeway.model.about import DISCLAIMER, VERSION
from leeway.model.choices import DEFAULT_METRICS, DEFAULT_PROTOCOL, Axes, Modality
from leeway.model.errors import InputError
from leeway.workflows import api

if TYPE_CHECKING:
    from leeway.model.result import Result

EXIT_BAD_INPUT = 2
EXIT_GOALS_UNMET = 3

app = typer.Typer(
    help=f"Robust radiotherapy planning: the plan most likely to meet every goal under setup errors.\n\n{DISCLAIMER}",
    epilog="Exit codes: 0 done; 2 bad input; 3 the goals cannot be met even without error (the best plan is written).",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Out = Annotated[Path, typer.Option("--out", "-o", metavar="OUT", help="A new or empty folder for the results.")]
ModalityOption = Annotated[Modality | None, typer.Option(help="Default: that of the case's RTPLAN, or else photon.")]
AxesOption = Annotated[
    Axes | None, typer.Option(help="Setup errors along all axes, or only anterior-posterior. Default: the protocol's.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in OUT.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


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


@app.command()
def plan(
    case: Annotated[
        Path, typer.Argument(metavar="CASE", help="A folder or zip with a CT, an RTSTRUCT and perhaps an RTPLAN.")
    ],
    out: Out,
    modality: ModalityOption = None,
    protocol: Annotated[
        str, typer.Option(metavar="NAME|FILE", help="prostate, prostate-tight, or a TOML file.")
    ] = DEFAULT_PROTOCOL,
    roi: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=NAME", help="The ROI that plays a role; repeatable. ROLE= leaves the role without one."
        ),
    ] = None,
    axes: AxesOption = None,
    machine: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="generic-6mv, generic-proton, or a TOML file.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Make a robust plan, with an RTDOSE for each scenario."""
    from leeway.cli.progress import progress_display

    with progress_display() as watcher:
        result = api.plan(
            case,
            out,
            modality=modality,
            protocol=protocol,
            rois=_roles(roi or []),
            axes=axes,
            machine=machine,
            overwrite=overwrite,
            progress=watcher,
        )
    _finish(result, out)


@app.command()
def demo(out: Out, modality: ModalityOption = None, axes: AxesOption = None, overwrite: Overwrite = False) -> None:
    """Make a synthetic pelvis, and plan it."""
    from leeway.cli.progress import progress_display

    with progress_display() as watcher:
        result = api.demo(out, modality=modality, axes=axes, overwrite=overwrite, progress=watcher)
    _finish(result, out)


@app.command()
def inspect(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A DICOM folder, zip or file.")], as_json: AsJson = False
) -> None:
    """Show what is there, how it links up, and what was ignored."""
    from leeway.cli.listings import print_inspection

    found = api.inspect(path)
    (_print_json if as_json else print_inspection)(found)
    if not any(found[kind] for kind in ("ct_series", "structure_sets", "plans", "doses")):
        raise InputError(found["problems"][0])


@app.command()
def dvh(
    structures: Annotated[Path, typer.Argument(metavar="RTSTRUCT", help="The structure set, or a folder with one.")],
    dose: Annotated[Path, typer.Argument(metavar="RTDOSE", help="The dose.")],
    metric: Annotated[
        list[str] | None, typer.Option(metavar="M", help="Such as Dmean, D95%, D2cc, V60Gy or V60Gy[cc]; repeatable.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print dose-volume metrics for every ROI."""
    from leeway.cli.listings import print_metrics

    (_print_json if as_json else print_metrics)(api.dvh(structures, dose, metrics=metric or DEFAULT_METRICS))


def _roles(pairs: list[str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for pair in pairs:
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not equals or not role:
            raise InputError(f'Cannot read --roi "{pair}". Write it as ROLE=NAME, such as --roi rectum=Rectum.')
        if roles.setdefault(role.lower(), name) != name:
            raise InputError(f'--roi gives the role "{role}" twice. Keep one of them.')
    return roles


def _print_json(content: dict[str, Any]) -> None:
    typer.echo(json.dumps(content, indent=2))


def _finish(result: "Result", out: Path) -> None:
    from leeway.cli.summary import print_summary

    print_summary(result, out)
    if result.unmet_goals:
        raise typer.Exit(EXIT_GOALS_UNMET)


def main() -> None:
    # As an exception, a polite kill unwinds the run and removes its partial output.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="leeway")
    except InputError as error:
        print_error(str(error))
        sys.exit(EXIT_BAD_INPUT)
