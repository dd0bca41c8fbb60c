"""What `inspect` and `dvh` print without --json."""

from typing import Any

from leeway.cli.console import print_line, print_table, print_warnings

_MOST_IGNORED_SHOWN = 10


def print_metrics(found: dict[str, Any]) -> None:
    headings = ["ROI", "Volume (cc)", *(f"{name} ({unit})" for name, unit in found["units"].items())]
    rows = [
        [roi["name"], *("-" if v is None else f"{v:.2f}" for v in (roi["volume_cc"], *roi["metrics"].values()))]
        for roi in found["rois"]
    ]
    print_table(headings, rows)
    print_warnings(found["warnings"])


def print_inspection(found: dict[str, Any]) -> None:
    for series in found["ct_series"]:
        print_line(f"CT {series['first_file']}{' and others' * (series['files'] > 1)}", "bold")
        print_line(f"  {_grid(series)}, patient position {series['patient_position'] or 'not given'}")
    for structure_set in found["structure_sets"]:
        print_line(f'RTSTRUCT {structure_set["file"]} "{structure_set["label"]}"', "bold")
        print_line(f"  CT: {structure_set['ct_first_file'] or 'not here'}")
        rows = [[r["name"], r["type"], f"{r['volume_cc']:.2f}", str(r["slices"])] for r in structure_set["rois"]]
        print_table(["ROI", "Type", "Volume (cc)", "Slices"], rows, text_columns=(0, 1))
    for plan in found["plans"]:
        print_line(f'RTPLAN {plan["file"]} "{plan["label"]}"', "bold")
        structure_set = plan["structure_set_file"] or "not here"
        print_line(f"  {plan['modality']}, fractions: {plan['fractions'] or '?'}; RTSTRUCT: {structure_set}")
        headings = ["Beam", "Machine", "Gantry", "Collimator", "Couch", "Meterset", "Not modelled"]
        print_table(headings, map(_beam_row, plan["beams"]), text_columns=(0, 1, 6))
    for dose in found["doses"]:
        print_line(f"RTDOSE {dose['file']}", "bold")
        kind = f"{dose['dose_type']} {dose['summation']}".lower()
        print_line(
            f"  {kind}, {_grid(dose)}, maximum {dose['max_gy']:.2f} Gy; RTPLAN: {dose['plan_file'] or 'not here'}"
        )
    ignored = found["ignored"]
    print_warnings((f"{entry['file']}: {entry['reason']}" for entry in ignored[:_MOST_IGNORED_SHOWN]), "Ignored")
    if len(ignored) > _MOST_IGNORED_SHOWN:
        print_line(f"{len(ignored) - _MOST_IGNORED_SHOWN} more files were ignored; --json lists them.")
    print_warnings(found["warnings"])
    print_warnings(found["problems"], "Problem")


def _grid(described: dict[str, Any]) -> str:
    voxels, spacing = (" x ".join(f"{value:g}" for value in described[key]) for key in ("voxels", "spacing_mm"))
    return f"{voxels} voxels of {spacing} mm"


def _beam_row(beam: dict[str, Any]) -> list[str]:
    angles = [f"{round(beam[f'{part}_deg'], 2):g}" for part in ("gantry", "collimator", "couch")]
    meterset = "" if beam["meterset"] is None else f"{beam['meterset']:.6g} {beam['meterset_unit']}"
    return [beam["name"], beam["machine"], *angles, meterset, "; ".join(beam["not_modelled"])]
