"""The commands that only read."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from leeway.cli import options
from leeway.cli.listings import print_inspection, print_metrics
from leeway.model.choices import DEFAULT_METRICS
from leeway.model.errors import InputError
from leeway.workflows import api


def inspect(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A DICOM folder, zip or file.")],
    as_json: options.AsJson = False,
) -> None:
    """Show what is there, how it links up, and what was ignored."""
    found = api.inspect(path)
    if not any(found[kind] for kind in ("ct_series", "structure_sets", "plans", "doses")):
        raise InputError(found["problems"][0])
    (_print_json if as_json else print_inspection)(found)


def dvh(
    structures: Annotated[Path, typer.Argument(metavar="RTSTRUCT", help="The structure set, or a folder with one.")],
    dose: Annotated[Path, typer.Argument(metavar="RTDOSE", help="The dose.")],
    metric: Annotated[
        list[str] | None, typer.Option(metavar="M", help="Such as Dmean, D95%, D2cc, V60Gy or V60Gy[cc]; repeatable.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Print dose-volume metrics for every ROI."""
    (_print_json if as_json else print_metrics)(api.dvh(structures, dose, metrics=metric or DEFAULT_METRICS))


def _print_json(content: dict[str, Any]) -> None:
    typer.echo(json.dumps(content, indent=2))
