"""`report.html`: one file that needs no network."""

from collections.abc import Sequence
from pathlib import Path

import jinja2

from leeway.anatomy.patient import Patient
from leeway.evaluate.scenarios import Outcome
from leeway.model import wording
from leeway.model.choices import Modality
from leeway.model.grid import Volume
from leeway.model.result import Result
from leeway.report.dose_planes import draw_dose
from leeway.report.dvh_bands import draw_dvhs
from leeway.report.figures import as_data_url, role_colours


def write_report(
    result: Result, patient: Patient, ct_hu: Volume, nominal_gy: Volume, outcomes: Sequence[Outcome], path: Path
) -> None:
    colours = role_colours(patient.rois)
    unit = "Gy(RBE)" if result.modality == Modality.PROTON else "Gy"
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("leeway.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = templates.get_template("report.html").render(
        result=result,
        wording=wording,
        unit=unit,
        dose_picture=as_data_url(draw_dose(patient, ct_hu, nominal_gy, colours, unit)),
        dvh_picture=as_data_url(draw_dvhs(outcomes, colours, unit)),
    )
    path.write_text(page, encoding="utf-8", errors="replace")
