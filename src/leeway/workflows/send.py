"""Sending a result to a planning system or an archive."""

from collections.abc import Callable
from pathlib import Path

from leeway.dicom.send import Destination, send_files
from leeway.results.schema import MIN_MAX_NAMES, PERCENTILE_NAMES, RESULT_FILE, Result, plan_file
from leeway.support.errors import InputError
from leeway.support.folders import is_plain_relative
from leeway.support.network import TlsFiles


def send_result(out: Path, to: str, calling_title: str, tls: TlsFiles, on_stored: Callable[[Path, str], None]) -> int:
    """Returns the number of files."""
    destination, names = Destination.parse(to), files_to_send(Result.load(out))
    if not all(map(is_plain_relative, names)):
        raise InputError(f'"{out / RESULT_FILE}" names files outside its folder. Plan the case again.')
    send_files([out / name for name in names], destination, calling_title, tls, on_stored)
    return len(names)


def files_to_send(result: Result) -> list[str]:
    """Each object once: the derived ROIs, the plans, then the doses, since importers refuse a dose without its plan."""
    scenarios = [scenario for scenario in result.scenarios if scenario.same_as is None]
    names = [result.derived_rois_file] if result.derived_rois_file else []
    names += [scenario.plan_file for scenario in scenarios]
    names += [plan_file(name) for name in MIN_MAX_NAMES if result.min_max_files]
    names += [plan_file(name) for name in PERCENTILE_NAMES if result.percentile_files]
    names += [scenario.dose_file for scenario in scenarios] + result.min_max_files + result.percentile_files
    return list(dict.fromkeys(names))
