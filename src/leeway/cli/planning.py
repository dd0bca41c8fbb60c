"""The commands that make plans and doses: here, on a server, or for a whole cohort."""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from leeway.cli import exit_codes, options
from leeway.cli.console import print_line, print_warnings, start_logging
from leeway.cli.progress import progress_display
from leeway.model.choices import DEFAULT_PROTOCOL, DensityOverrides, Method, Scenarios
from leeway.support.about import DISCLAIMER
from leeway.support.errors import InputError
from leeway.support.network import TlsFiles
from leeway.support.picks import Picks
from leeway.workflows import api

if TYPE_CHECKING:
    from leeway.report.cohort import Row
    from leeway.results.schema import Result


def plan(
    case: options.Case,
    out: options.Out,
    modality: options.ModalityOption = None,
    protocol: options.ProtocolOption = DEFAULT_PROTOCOL,
    roi: options.Rois = None,
    axes: options.AxesOption = None,
    machine: options.MachineOption = None,
    method: options.MethodOption = Method.OPTIMIZED,
    scenarios: options.ScenariosOption = Scenarios.ADAPTIVE,
    fractions: options.Fractions = None,
    technique: options.TechniqueOption = None,
    probability: options.Probability = None,
    density_overrides: options.Overrides = DensityOverrides.AUTO,
    min_max: options.MinMax = False,
    percentile_doses: options.PercentileDoses = False,
    plan: options.PlanToFollow = None,
    structures: options.StructuresFile = None,
    ct: options.CtFile = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a robust plan, with an RTDOSE for each scenario."""
    rois = options.roles_of(roi)
    with progress_display() as watcher:
        result = api.plan(
            case,
            out,
            plan=plan,
            structures=structures,
            ct=ct,
            modality=modality,
            protocol=protocol,
            rois=rois,
            axes=axes,
            machine=machine,
            method=method,
            scenarios=scenarios,
            fractions=fractions,
            technique=technique,
            probability=options.probability_of(probability),
            density_overrides=density_overrides,
            min_max=min_max,
            percentile_doses=percentile_doses,
            overwrite=overwrite,
            progress=watcher,
        )
    _finish(result, out)


def compare(
    case: options.Case,
    out: options.Out,
    modality: options.ModalityOption = None,
    protocol: options.ProtocolOption = DEFAULT_PROTOCOL,
    roi: options.Rois = None,
    axes: options.AxesOption = None,
    machine: options.MachineOption = None,
    scenarios: options.ScenariosOption = Scenarios.ADAPTIVE,
    fractions: options.Fractions = None,
    technique: options.TechniqueOption = None,
    probability: options.Probability = None,
    trade_off: options.TradeOff = None,
    density_overrides: options.Overrides = DensityOverrides.AUTO,
    min_max: options.MinMax = False,
    percentile_doses: options.PercentileDoses = False,
    plan: options.PlanToFollow = None,
    structures: options.StructuresFile = None,
    ct: options.CtFile = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Plan with the optimized sets and with each baseline, and set the plans side by side."""
    rois = options.roles_of(roi)
    with progress_display() as watcher:
        comparison = api.compare(
            case,
            out,
            plan=plan,
            structures=structures,
            ct=ct,
            modality=modality,
            protocol=protocol,
            rois=rois,
            axes=axes,
            machine=machine,
            scenarios=scenarios,
            fractions=fractions,
            technique=technique,
            probability=options.probability_of(probability),
            trade_off=options.trade_off_of(trade_off),
            density_overrides=density_overrides,
            min_max=min_max,
            percentile_doses=percentile_doses,
            overwrite=overwrite,
            progress=watcher,
        )
    from leeway.cli.summary import print_comparison

    print_comparison(comparison, out)
    ours = comparison.methods[Method.OPTIMIZED]
    if ours.unmet_goals or ours.broken_promises:
        raise typer.Exit(exit_codes.GOALS_UNMET)


def demo(
    out: options.Out,
    modality: options.ModalityOption = None,
    axes: options.AxesOption = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Make a synthetic pelvis, and plan it."""
    with progress_display() as watcher:
        result = api.demo(out, modality=modality, axes=axes, overwrite=overwrite, progress=watcher)
    _finish(result, out)


def evaluate(
    case: options.Case,
    out: options.Out,
    plan: options.PlanFile = None,
    structures: options.StructuresFile = None,
    ct: options.CtFile = None,
    protocol: options.ProtocolOption = DEFAULT_PROTOCOL,
    roi: options.Rois = None,
    axes: options.AxesOption = None,
    machine: options.MachineOption = None,
    probability: options.ProbabilityToReach = None,
    density_overrides: options.Overrides = DensityOverrides.AUTO,
    min_max: options.MinMax = False,
    percentile_doses: options.PercentileDoses = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Find how far an existing plan can shift before a goal breaks."""
    rois = options.roles_of(roi)
    with progress_display() as watcher:
        result = api.evaluate_plan(
            case,
            out,
            plan=plan,
            structures=structures,
            ct=ct,
            protocol=protocol,
            rois=rois,
            axes=axes,
            machine=machine,
            probability=options.probability_of(probability),
            density_overrides=density_overrides,
            min_max=min_max,
            percentile_doses=percentile_doses,
            overwrite=overwrite,
            progress=watcher,
        )
    _finish(result, out)


def dose(
    case: options.Case,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The RTDOSE to write.")],
    plan: options.PlanFile = None,
    structures: options.StructuresFile = None,
    ct: options.CtFile = None,
    shift: Annotated[
        str, typer.Option(metavar="X,Y,Z", help="Move the isocentre, in mm: left, posterior, superior.")
    ] = "0,0,0",
    range_error: Annotated[
        float, typer.Option(metavar="PERCENT", help="For protons: make all ranges longer, or shorter if negative.")
    ] = 0.0,
    no_ct: Annotated[bool, typer.Option("--no-ct", help="Take the body as water, with any density overrides.")] = False,
    physical: Annotated[
        bool, typer.Option("--physical", help="For protons: do not weight the dose by the RBE.")
    ] = False,
    let: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For protons: also write the dose-averaged LET in keV/um, as NRRD."),
    ] = None,
    variable_rbe: Annotated[
        float | None,
        typer.Option(metavar="ALPHA_BETA", help="For protons: use McNamara's RBE, for this alpha/beta in Gy."),
    ] = None,
    machine: options.MachineOption = None,
    density_overrides: options.Overrides = DensityOverrides.AUTO,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")] = False,
) -> None:
    """Compute the dose of an existing plan."""
    try:
        x_mm, y_mm, z_mm = map(float, shift.split(","))
    except ValueError:
        raise InputError(
            f'Cannot read --shift "{shift}". Write three numbers in mm, such as --shift 0,-5.5,0.'
        ) from None
    found = api.compute_dose(
        case,
        out,
        plan=plan,
        structures=structures,
        ct=ct,
        shift_mm=(x_mm, y_mm, z_mm),
        range_error_percent=range_error,
        use_ct=not no_ct,
        physical=physical,
        let=let,
        variable_rbe=variable_rbe,
        machine=machine,
        density_overrides=density_overrides,
        overwrite=overwrite,
    )
    print_warnings(found["warnings"])
    print_line(f"Wrote {out}: up to {found['max_gy']:.4g} Gy, with the beam model {found['machine']}.")
    if let:
        print_line(f"Wrote {let}.")
    print_line(DISCLAIMER, "dim")


def submit(
    case: options.Case,
    out: options.Out,
    server: options.Server,
    modality: options.ModalityOption = None,
    protocol: options.ProtocolOption = DEFAULT_PROTOCOL,
    roi: options.Rois = None,
    axes: options.AxesOption = None,
    machine: options.MachineOption = None,
    method: options.MethodOption = Method.OPTIMIZED,
    scenarios: options.ScenariosOption = Scenarios.ADAPTIVE,
    fractions: options.Fractions = None,
    technique: options.TechniqueOption = None,
    probability: options.Probability = None,
    density_overrides: options.Overrides = DensityOverrides.AUTO,
    min_max: options.MinMax = False,
    percentile_doses: options.PercentileDoses = False,
    plan: options.PlanToFollow = None,
    structures: options.StructuresFile = None,
    ct: options.CtFile = None,
    overwrite: options.Overwrite = False,
    tls_ca: options.TlsCa = None,
    token_file: options.TokenFile = None,
    request_id: Annotated[
        str | None, typer.Option(metavar="ID", help="Pick up the job of an earlier run with this id.")
    ] = None,
) -> None:
    """Plan a case on a server. The same files come back as from `plan`."""
    from leeway.client import Client

    rois = options.roles_of(roi)
    with Client(server, token=options.token_of(token_file), tls_ca=tls_ca) as client, progress_display() as watcher:
        result = client.plan(
            case,
            out,
            plan=plan,
            structures=structures,
            ct=ct,
            modality=modality,
            protocol=protocol,
            rois=rois,
            axes=axes,
            machine=machine,
            method=method,
            scenarios=scenarios,
            fractions=fractions,
            technique=technique,
            probability=options.probability_of(probability),
            density_overrides=density_overrides,
            min_max=min_max,
            percentile_doses=percentile_doses,
            overwrite=overwrite,
            progress=watcher,
            request_id=request_id,
        )
    _finish(result, out)


def cohort(
    root: Annotated[
        Path, typer.Argument(metavar="ROOT", help="A folder with patients' folders or zips, at any depth.")
    ],
    out: options.Out,
    modality: options.ModalityOption = None,
    protocol: options.ProtocolOption = DEFAULT_PROTOCOL,
    roi: options.Rois = None,
    axes: options.AxesOption = None,
    machine: options.MachineOption = None,
    method: options.MethodOption = Method.OPTIMIZED,
    scenarios: options.ScenariosOption = Scenarios.ADAPTIVE,
    fractions: options.Fractions = None,
    technique: options.TechniqueOption = None,
    probability: options.Probability = None,
    density_overrides: options.Overrides = DensityOverrides.AUTO,
    min_max: options.MinMax = False,
    percentile_doses: options.PercentileDoses = False,
    plan: options.PlanToFollow = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    scheduler_ca: options.SchedulerCa = None,
    scheduler_cert: options.SchedulerCert = None,
    scheduler_key: options.SchedulerKey = None,
) -> None:
    """Plan every patient under a folder, into one table. Run it again to go on where it stopped."""
    from leeway.cluster.connection import ClusterSettings
    from leeway.report.cohort import PLOT_FILE, TABLE_FILE, CaseStatus
    from leeway.workflows.cohort import plan_cohort

    start_logging(logging.WARNING)
    chosen = api.plan_options(
        modality=modality,
        protocol=protocol,
        rois=options.roles_of(roi),
        axes=axes,
        machine=machine,
        method=method,
        scenarios=scenarios,
        fractions=fractions,
        technique=technique,
        probability=options.probability_of(probability),
        density_overrides=density_overrides,
        min_max=min_max,
        percentile_doses=percentile_doses,
        picks=Picks(plan),
    )
    cluster = ClusterSettings(scheduler, TlsFiles(scheduler_cert, scheduler_key, scheduler_ca), workers)
    statuses = [row.status for row in plan_cohort(root, out, chosen, cluster, _print_row)]
    counts = ", ".join(f"{statuses.count(status)} {status}" for status in sorted(set(statuses), reverse=True))
    print_line(f"{counts}. See {out / TABLE_FILE} and {out / PLOT_FILE}", "bold")
    if CaseStatus.FAILED in statuses or CaseStatus.GOALS_UNMET in statuses:
        raise typer.Exit(exit_codes.BAD_INPUT if CaseStatus.FAILED in statuses else exit_codes.GOALS_UNMET)


def _print_row(row: "Row", settled: int, total: int) -> None:
    if row.result is None:
        outcome = f"failed. {row.error}"
    else:
        found = row.result.probability
        outcome = f"{row.status}{'' if row.is_new else ' earlier'}, sampled probability {found.sampled:.2f}"
        outcome += "" if found.every_goal is None else f" for the robust goals, {found.every_goal:.2f} for every goal"
        if found.aim:
            outcome += f"; the aim of {found.aim.asked:g} is {'reached' if found.aim.reached else 'not reached'}"
    print_line(f"[{settled}/{total}] {row.case}: {outcome}", "red" if row.result is None else "")
    sys.stdout.flush()


def _finish(result: "Result", out: Path) -> None:
    from leeway.cli.summary import print_summary

    print_summary(result, out)
    if result.unmet_goals or result.broken_promises:
        raise typer.Exit(exit_codes.GOALS_UNMET)
