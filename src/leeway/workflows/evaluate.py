"""How robust is a plan from any planning system?"""

from pathlib import Path

from threadpoolctl import threadpool_limits

from leeway.anatomy.patient import prepare_patient
from leeway.dicom.read_case import read_treatment
from leeway.dose.extent import dose_region
from leeway.dose.fast import FastDose
from leeway.dose.final import FinalDose
from leeway.evaluate.estimate import Estimate
from leeway.evaluate.goals import Judge
from leeway.evaluate.promises import tolerated_sets
from leeway.evaluate.sampling import sample_goals
from leeway.model.result import Result
from leeway.model.uncertainty import UncertaintySet, directions_of
from leeway.protocols.matching import match_roles
from leeway.workflows.dose import calibration_of, case_of, check_dose, compare_doses, machine_for
from leeway.workflows.findings import Findings, write_findings
from leeway.workflows.options import PlanOptions
from leeway.workflows.run import Run, Stage

_READ = Stage("Reading the case", "read", (0.0, 0.05))
_PREPARE = Stage("Rasterizing the ROIs", "prepare", (0.05, 0.15))
_SEARCH = Stage("Finding where the goals break", "search", (0.15, 0.65))
_SAMPLE = Stage("Sampling setup errors", "sample", (0.65, 0.82))


def evaluate_case(case_path: Path, chosen: Path | str | None, folder: Path, options: PlanOptions, run: Run) -> Result:
    """Judge the plan, and write the same files into `folder` as planning does."""
    protocol, error = options.protocol, options.protocol.setup_error
    with threadpool_limits(limits=1, user_api="blas"):
        with run.stage(_READ):
            treatment = read_treatment(case_path, chosen, True, run.warnings)
            plan, machine = treatment.plan, machine_for(treatment, options.machine, run.warnings)
            case, matched = case_of(treatment), match_roles(protocol, treatment.structures, options.rois, run.warnings)

        with run.stage(_PREPARE):
            patient = prepare_patient(
                case, protocol.roles, matched, plan.modality, run.warnings, calibration_of(machine)
            )
            # A plan made elsewhere may treat more than the protocol's targets, so the whole body gets a dose.
            judge = Judge(patient, dose_region(patient), protocol.tolerance)

        with run.stage(_SEARCH):
            final, fast = FinalDose(plan, machine, patient.medium), FastDose(plan, machine, patient.medium)
            estimate = Estimate(judge.region, judge.near, fast.trace, fast.at)
            limits = UncertaintySet(tuple(error.limits_mm.tolist()))
            estimate.calibrate(final, [limits.end_mm(direction) for direction in directions_of(error.axes)])
            nominal_gy = estimate.nominal()
            check_dose(nominal_gy, treatment, machine, patient, run.warnings)
            compare_doses(nominal_gy, treatment, machine, run.warnings)
            run.advance(0.5)
            sets = tolerated_sets(judge, estimate, final, {roi.role.name: limits for roi in patient.robust})

        with run.stage(_SAMPLE):
            sample = sample_goals(judge, estimate, error, run.advance)

        findings = Findings(protocol, machine.name, plan, final, sets, sample, treatment.original)
        return write_findings(findings, judge, case.ct_hu, treatment.source, folder, run)
