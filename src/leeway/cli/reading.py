"""The commands that look at a case or a result."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from leeway.cli import options
from leeway.cli.console import print_line, print_warnings
from leeway.cli.listings import print_inspection, print_metrics
from leeway.model.choices import DEFAULT_BIN_GY, DEFAULT_METRICS, DEFAULT_PROTOCOL
from leeway.support.errors import InputError
from leeway.support.picks import Picks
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
        list[str] | None,
        typer.Option(
            metavar="M",
            help="Such as Dmean, Dmedian, D95%, D2cc, DC10cc, V20Gy, V60Gy[cc], CV45Gy[cc], gEUD(8) or HI; repeatable. "
            "D95 is D95%, and V20 is V20Gy.",
        ),
    ] = None,
    as_json: options.AsJson = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write every ROI's cumulative DVH.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")] = False,
) -> None:
    """Print dose-volume metrics for every ROI."""
    found = api.dvh(structures, dose, metrics=metric or DEFAULT_METRICS, csv=csv, overwrite=overwrite)
    (_print_json if as_json else print_metrics)(found)
    if csv is not None and not as_json:
        print_line(f"Wrote {csv}")


def features(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The output folder of `plan` or `evaluate`.")],
    bin_gy: Annotated[float, typer.Option(metavar="GY", help="The width of the dose bins.")] = DEFAULT_BIN_GY,
) -> None:
    """Write radiomic features of each scenario's dose in each ROI, and how stable they are, as CSV into OUT."""
    found = api.features(out, bin_gy=bin_gy)
    print_warnings(found["warnings"])
    print_line(f"Wrote {' and '.join(str(out / name) for name in found['files'])}")


def protocol(
    context: typer.Context,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The TOML file to write.")],
    case: Annotated[
        Path | None, typer.Argument(metavar="[CASE]", help="A folder, zip or RTSTRUCT whose ROI names to fill in.")
    ] = None,
    protocol: options.ProtocolOption = DEFAULT_PROTOCOL,
    roi: options.Rois = None,
    structures: options.StructuresFile = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")] = False,
) -> None:
    """Write a commented protocol file to start from. Without --protocol, it is for the site that fits CASE."""
    from leeway.results.output import output_file
    from leeway.workflows.protocol import propose_site, structures_of, write_template

    picks = Picks() if case is None else Picks.of(case, None, structures, None)
    rois, source, why = options.roles_of(roi), context.get_parameter_source("protocol"), ""
    with output_file(out, overwrite) as draft:
        drawn = None if case is None else structures_of(case, picks)
        if drawn is not None and source is not None and source.name == "DEFAULT":
            protocol, why = propose_site(drawn, rois)
        chosen = api.plan_options(protocol=protocol, rois=rois, picks=picks)
        open_points, warnings = write_template(drawn, chosen, protocol, draft)
    if why:
        print_line(why)
    print_warnings(warnings)
    print_warnings(open_points, "To do")
    print_line(f"Wrote {out}. Edit it, and plan with --protocol {out}")


def _print_json(content: dict[str, Any]) -> None:
    typer.echo(json.dumps(content, indent=2))
