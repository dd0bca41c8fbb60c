"""Sending a result to a planning system or an archive."""

from collections.abc import Callable
from pathlib import Path

from leeway.dicom.send import Destination, send_files
from leeway.results.schema import MIN_MAX_NAMES, RESULT_FILE, Result, plan_file
from leeway.support.errors import InputError
from leeway.support.folders import is_plain_relative
from leeway.support.network import TlsFiles


def send_result(out: Path, to: str, calling_title: str, tls: TlsFiles, on_stored: Callable[[Path, str], None]) -> int:
    """Plans go first, since importers refuse a dose whose plan they lack. Returns the number of files."""
    destination, result = Destination.parse(to), Result.load(out)
    names = [scenario.plan_file for scenario in result.scenarios]
    names += [plan_file(name) for name in MIN_MAX_NAMES if result.min_max_files]
    names += [scenario.dose_file for scenario in result.scenarios] + result.min_max_files
    if not all(map(is_plain_relative, names)):
        raise InputError(f'"{out / RESULT_FILE}" names files outside its folder. Plan the case again.')
    send_files([out / name for name in dict.fromkeys(names)], destination, calling_title, tls, on_stored)
    return len(set(names))
