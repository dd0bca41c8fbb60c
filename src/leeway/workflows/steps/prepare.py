"""A case made ready for any planning method."""

from dataclasses import replace
from pathlib import Path

from leeway.anatomy.density import CtCalibration
from leeway.anatomy.entrance import check_entrances
from leeway.anatomy.patient import prepare_patient
from leeway.delivery.beam_setup import aim_points_mm, arrange_beams
from leeway.dicom.read_case import read_case
from leeway.dose.extent import dose_region
from leeway.evaluate.goals import GoalEvaluator
from leeway.machines.file import Machine
from leeway.model.choices import Modality
from leeway.model.protocol import Protocol
from leeway.optimize.case import PreparedCase
from leeway.protocols.matching import match_roles
from leeway.support.notices import Notice, WarningKind
from leeway.support.run import Run, Stage
from leeway.workflows.steps.options import PlanOptions
from leeway.workflows.steps.publish import Inputs

_READ = Stage("Reading the case", "read", (0.0, 0.04))
_PREPARE = Stage("Rasterizing the ROIs", "prepare", (0.04, 0.10))


def prepare_case(case_path: Path, options: PlanOptions, run: Run) -> tuple[PreparedCase, Inputs]:
    with run.stage(_READ):
        case, source = read_case(case_path, run.warnings, options.picks)
        if options.fractions:
            case = replace(case, plan=case.plan and replace(case.plan, fractions=options.fractions))
        machine = options.machine_for(case.plan)
        modality = Modality(machine.modality)
        protocol = for_modality(options.protocol, modality, run.warnings)
        protocol = replace(protocol, fractions=options.fractions or protocol.fractions)
        matched = match_roles(protocol, case.structures, options.rois, run.warnings)

    with run.stage(_PREPARE):
        curve = calibration_of(machine)
        patient = prepare_patient(case, protocol.roles, matched, modality, run.warnings, curve, options.overrides)
        setup = arrange_beams(patient, case.patient_position, case.plan, protocol, machine, run.warnings)
        aim_mm, beams = aim_points_mm(patient), [beam.geometry for beam in setup.beams]
        check_entrances(setup.beams, min(setup.sad_mm), aim_mm, case.ct_hu, patient.medium, run.warnings)
        region = dose_region(patient, beams, setup.sad_mm, max(protocol.setup_error.bound_mm))
        evaluator = GoalEvaluator(patient, region, protocol.tolerance)
    return PreparedCase(setup, protocol.setup_error, aim_mm, evaluator), Inputs(options, protocol, case.ct_hu, source)


def for_modality(protocol: Protocol, modality: Modality, warnings: list[Notice]) -> Protocol:
    if modality is Modality.PROTON or not protocol.setup_error.range_percent:
        return protocol
    warnings.append(
        Notice(
            WarningKind.PROTOCOL_OVERRIDDEN, "The protocol's range uncertainty applies to protons only, and is ignored."
        )
    )
    return replace(protocol, setup_error=replace(protocol.setup_error, range_percent=0.0))


def calibration_of(machine: Machine) -> CtCalibration | None:
    return None if machine.ct_curve is None else CtCalibration(machine.ct_curve.hu, machine.ct_curve.value)
