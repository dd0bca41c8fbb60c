"""One RTDOSE for any plan."""

from pathlib import Path

from leeway.dicom.header import Instance
from leeway.dicom.read_case import read_treatment
from leeway.dicom.write_dose import write_dose
from leeway.dose.final.dose import FinalDose
from leeway.dose.final.let import dose_averaged_let
from leeway.dose.region import Region
from leeway.evaluate.variable_rbe import variable_rbe_gy
from leeway.machines.proton import ProtonMachine
from leeway.model.choices import Modality
from leeway.model.grid import Volume
from leeway.model.scenario import Scenario
from leeway.report.masks import write_let
from leeway.results.schema import DoseSummary
from leeway.support.errors import InputError
from leeway.support.notices import warning_fields
from leeway.support.run import Run, Stage
from leeway.support.threads import one_blas_thread
from leeway.workflows.steps.options import DoseOptions
from leeway.workflows.steps.treatment import check_dose, compare_doses, machine_for, patient_of

_READ = Stage("Reading the case", "read", (0.0, 0.3))
_DOSE = Stage("Computing the dose", "doses", (0.3, 1.0))


def compute_dose(
    case_path: Path, file: Path, options: DoseOptions, run: Run, let_file: Path | None = None
) -> DoseSummary:
    with one_blas_thread():
        with run.stage(_READ):
            treatment = read_treatment(case_path, options.use_ct, run.warnings, options.picks)
            machine = machine_for(treatment, options.machine, run.warnings)
            if options.range_error_percent and treatment.plan.modality is not Modality.PROTON:
                raise InputError("Photons have no range. Leave the range error out, or give a proton plan.")
            if (let_file or options.variable_rbe_gy) and treatment.plan.modality is not Modality.PROTON:
                raise InputError("LET and the variable RBE are for protons. Leave them out, or give a proton plan.")
            patient = patient_of(treatment, machine, run.warnings, options.overrides)
        with run.stage(_DOSE):
            region = Region.of(patient.medium.grid, patient.dose_mask(patient.medium.grid))
            scenario = Scenario(options.shift_mm, options.range_error_percent / 100)
            dose_gy = FinalDose(treatment.plan, machine, patient.medium, options.is_physical).in_region(
                region, scenario
            )
            check_dose(dose_gy, treatment, machine, patient, run.warnings)
            if not (any(options.shift_mm) or options.is_physical or options.range_error_percent):
                compare_doses(dose_gy, treatment, machine, run.warnings)
            if isinstance(machine, ProtonMachine) and (let_file or options.variable_rbe_gy):
                physical_gy = Volume(region.grid, dose_gy.values / (1.0 if options.is_physical else machine.rbe))
                let = dose_averaged_let(treatment.plan, machine, patient.medium, physical_gy, region, scenario)
                if let_file:
                    write_let(let, let_file)
                if options.variable_rbe_gy:
                    dose_gy = variable_rbe_gy(physical_gy, let, treatment.plan.most_fractions, options.variable_rbe_gy)
            instance = Instance.new(_description(options))
            write_dose(
                dose_gy,
                treatment.plan.modality,
                treatment.plan_uid,
                treatment.source,
                instance,
                file,
                options.is_physical,
                options.use_ct,
                treatment.original.sop_class,
            )
            run.mark_input_checked()
    return DoseSummary(machine=machine.name, max_gy=float(dose_gy.values.max()), **warning_fields(run.warnings))


def _description(options: DoseOptions) -> str:
    parts = ["Leeway dose" if options.use_ct else "Leeway dose, no CT"]
    if options.variable_rbe_gy:
        parts.append(f"McNamara RBE, a/b {options.variable_rbe_gy:g}")
    if options.range_error_percent:
        parts.append(f"range {options.range_error_percent:+g}%")
    if any(options.shift_mm):
        parts.append(f"isocentre moved by {', '.join(f'{mm:g}' for mm in options.shift_mm)} mm")
    return ", ".join(parts)
