"""`report.html`: one file that needs no network."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from leeway.anatomy.parts import SKIN_MM
from leeway.evaluate.distributions import BAND_PERCENTILES, Distributions
from leeway.evaluate.goal_counts import GoalCount
from leeway.evaluate.outcomes import Outcome
from leeway.evaluate.sampling import Sample
from leeway.model.choices import Method, Modality
from leeway.model.plan import Plan
from leeway.report.beams import MOST_ARCS, MOST_BEAMS, MOST_SEGMENTS, beam_pictures
from leeway.report.dose_planes import DosePlanes
from leeway.report.dvh_bands import draw_dvhs, draw_dvhs_by_method, draw_percentile_dvhs
from leeway.report.figures import as_data_url, role_colours
from leeway.report.histograms import distribution_rows
from leeway.report.history import draw_history
from leeway.report.sampled_sets import draw_sets, draw_sets_by_method
from leeway.report.tables import Tables
from leeway.report.trade_off import TradeOff
from leeway.report.trade_off_curves import draw_trade_off
from leeway.results import wording
from leeway.results.schema import DVH_FILE, Comparison, Result, dose_file

_TEMPLATES = Path(__file__).parent / "templates"


@dataclass(frozen=True, eq=False)
class Exhibits:
    """What the report shows beyond `result.json`."""

    plan: Plan
    sample: Sample
    outcomes: Sequence[Outcome]
    planes: DosePlanes
    protocol_text: str
    distributions: Distributions | None = None


def write_report(result: Result, exhibits: Exhibits, path: Path) -> None:
    colours, distributions = role_colours(result.rois), exhibits.distributions
    pictures = {
        "sets": as_data_url(draw_sets(result, exhibits.sample, colours)),
        "dvhs": [as_data_url(figure) for figure in draw_dvhs(result, exhibits.outcomes, colours, _unit(result))],
        "history": result.history and as_data_url(draw_history(result)),
        "beams": beam_pictures(exhibits.plan),
    }
    if distributions and distributions.bands_percent:
        bands = draw_percentile_dvhs(result, exhibits.outcomes[0].dvhs, distributions, colours, _unit(result))
        pictures["percentile_dvhs"] = as_data_url(bands)
    tables = {"tables": Tables(result), "distribution_rows": distribution_rows(result, distributions)}
    _write("report.html", path, result, colours=colours, pictures=pictures, exhibits=exhibits, **tables)


def write_comparison(
    comparison: Comparison,
    results: Mapping[str, Result],
    counts: Mapping[str, Sequence[GoalCount]],
    samples: Mapping[str, Sample],
    path: Path,
) -> None:
    ours = results[Method.OPTIMIZED]
    colours = role_colours(ours.rois)
    trade_off = TradeOff(comparison, results) if comparison.trade_off else None
    pictures = {
        "sets": as_data_url(draw_sets_by_method(results, samples, colours)),
        "dvhs": as_data_url(draw_dvhs_by_method(ours, counts, colours, _unit(ours))),
        "history": ours.history and as_data_url(draw_history(ours)),
        "trade_off": trade_off and as_data_url(draw_trade_off(trade_off, _unit(ours))),
    }
    tables = {"comparison": comparison, "results": results, "trade_off": trade_off}
    _write("compare.html", path, ours, colours=colours, pictures=pictures, **tables)


def _unit(result: Result) -> str:
    return "Gy(RBE)" if result.modality == Modality.PROTON else "Gy"


def _write(template: str, path: Path, result: Result, **values: object) -> None:
    """The page's policy lets only our own script run, by its hash."""
    script = (_TEMPLATES / "selector.js").read_text(encoding="utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.globals.update(result=result, wording=wording, unit=_unit(result))
    templates.globals.update(dvh_file=DVH_FILE, dose_file=dose_file, skin_mm=SKIN_MM, band_percentiles=BAND_PERCENTILES)
    templates.globals.update(most_beams=MOST_BEAMS, most_segments=MOST_SEGMENTS, most_arcs=MOST_ARCS)
    page = templates.get_template(template).render(script=script, script_hash=script_hash, **values)
    path.write_text(page, encoding="utf-8", errors="replace", newline="\n")
