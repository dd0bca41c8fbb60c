"""How robust is a plan from any planning system?"""

from pathlib import Path

from leeway.anatomy.patient import prepare_patient
from leeway.dicom.read_case import read_treatment
from leeway.dose.extent import dose_region
from leeway.dose.final.dose import FinalDose
from leeway.evaluate.goals import GoalEvaluator
from leeway.optimize.case import Planned
from leeway.protocols.matching import match_roles
from leeway.results.plan_result import assessed
from leeway.results.schema import Result
from leeway.support.run import Run, Stage
from leeway.support.threads import one_blas_thread
from leeway.workflows.steps.options import PlanOptions
from leeway.workflows.steps.prepare import calibration_of, with_a_set, with_fractions, with_usable_errors
from leeway.workflows.steps.publish import Inputs, publish
from leeway.workflows.steps.treatment import case_of, check_dose, compare_doses, machine_for

_READ = Stage("Reading the case", "read", (0.0, 0.2))
_PREPARE = Stage("Rasterizing the ROIs", "prepare", (0.2, 0.4))
_DOSE = Stage("Computing the nominal dose", "doses", (0.4, 0.7))


def evaluate_case(case_path: Path, folder: Path, options: PlanOptions, run: Run) -> Result:
    """Evaluate the plan, and write the same files into `folder` as planning does."""
    with one_blas_thread():
        with run.stage(_READ):
            treatment = read_treatment(case_path, True, run.warnings, options.picks)
            plan, machine = treatment.plan, machine_for(treatment, options.machine, run.warnings)
            protocol = with_usable_errors(options.protocol, plan.modality, run.warnings)
            protocol = with_fractions(protocol, plan.most_fractions)
            case, matched = case_of(treatment), match_roles(protocol, treatment.structures, options.rois, run.warnings)

        with run.stage(_PREPARE):
            curve = calibration_of(machine)
            patient = prepare_patient(case, protocol, matched, plan.modality, run.warnings, curve, options.overrides)
            # A plan made elsewhere may treat more than the protocol's targets, so the whole body gets a dose.
            evaluator = GoalEvaluator(with_a_set(patient), dose_region(patient), protocol.tolerance)

        with run.stage(_DOSE):
            planned = Planned(plan, FinalDose(plan, machine, patient.medium))
            nominal_gy = planned.dose.in_region(evaluator.region)
            check_dose(nominal_gy, treatment, machine, patient, run.warnings)
            compare_doses(nominal_gy, treatment, machine, run.warnings)

        run.mark_input_checked()
        found = assessed(planned, evaluator, protocol, machine, None, options.scenarios, run)
        return publish(found, Inputs(options, protocol, case.ct_hu, treatment.source, treatment.original), folder, run)
