"""`leeway commission`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from leeway.cli.console import print_line, print_table, print_warnings

if TYPE_CHECKING:
    from leeway.model.comparison import Comparison
    from leeway.workflows.commission import Target

app = typer.Typer(help="Fit a machine file to a clinic's beam data.", no_args_is_help=True, rich_markup_mode=None)

File = Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The machine file. A plot is put beside it.")]
Name = Annotated[str | None, typer.Option(help="The machine's name in plans. Default: the file's name.")]
CtCurve = Annotated[Path | None, typer.Option(metavar="FILE", help="A CSV table with hu, and density_g_cm3 or rsp.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the file and its plot.")]


@app.command()
def photon(
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A folder with depth doses, profiles and output factors.")
    ],
    out: File,
    name: Name = None,
    energy_mv: Annotated[float, typer.Option(min=4, max=6.5, help="The nominal energy.")] = 6.0,
    gy_per_mu: Annotated[
        float, typer.Option(min=0.002, max=0.03, help="For 10 x 10 cm at the isocentre, 10 cm deep.")
    ] = 0.008,
    leaf_transmission: Annotated[float, typer.Option(min=0, max=0.2, help="As a share.")] = 0.015,
    leaf_offset_mm: Annotated[float, typer.Option(min=-3, max=3, help="Half the dosimetric leaf gap.")] = 0.5,
    ct_curve: CtCurve = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a linac to its measurements in water. This takes about a minute."""
    from leeway.workflows.commission import Target, make_photon_machine

    target, notes = Target(out, name, ct_curve, overwrite), list[str]()
    _report(
        make_photon_machine(data, target, energy_mv, gy_per_mu, leaf_transmission, leaf_offset_mm, notes), target, notes
    )


@app.command()
def proton(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV table of the source, with a row per energy.")],
    out: File,
    name: Name = None,
    upstream_mm: Annotated[
        float | None,
        typer.Option(min=0, max=3000, help="How far before the isocentre the table holds, if it does not say."),
    ] = None,
    ct_curve: CtCurve = None,
    overwrite: Overwrite = False,
) -> None:
    """Make a scanned proton machine from its source table."""
    from leeway.workflows.commission import Target, make_proton_machine

    target, notes = Target(out, name, ct_curve, overwrite), list[str]()
    _report(make_proton_machine(data, target, upstream_mm, notes), target, notes)


def _report(comparisons: "list[Comparison]", target: "Target", notes: list[str]) -> None:
    rows = []
    for found in comparisons:
        gaps = 100 * abs(found.model - found.data) / found.data.max()
        rows.append([found.title, found.label, f"{gaps.mean():.1f} %", f"{gaps.max():.1f} %"])
    print_table(["Data", "", "Mean difference (% of maximum)", "Largest"], rows, text_columns=(0, 1))
    print_warnings(notes, "Note")
    print_line(f"Wrote {target.path}. Look at {target.plot_path} before you use it.")
