"""Planning every case under a folder, and gathering the results in one table."""

import hashlib
import json
import re
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

from leeway.cluster.connection import ClusterSettings
from leeway.cluster.runner import Assignment, Runner, open_runner
from leeway.dicom.find_cases import FoundCase, find_cases
from leeway.report.cohort import Row, write_cohort
from leeway.results.output import output_folder
from leeway.results.schema import RESULT_FILE, Result
from leeway.support.errors import InputError, ServiceError
from leeway.support.folders import label_of, sha256_of, write_zip
from leeway.workflows.steps import remote
from leeway.workflows.steps.options import PlanOptions

FORMAT = 1
_MARKER = "cohort.json"
_MOST_AT_ONCE = 256
_LONGEST_FOLDER_NAME = 80

OnRow = Callable[[Row, int, int], None]


def plan_cohort(root: Path, out: Path, options: PlanOptions, cluster: ClusterSettings, on_row: OnRow) -> list[Row]:
    """Each case gets a folder in `out`. `on_row` hears of each, and of how many are settled out of how many."""
    if not root.is_dir():
        raise InputError(f'There is no folder "{root}". Give the folder that holds the patients.')
    if root.resolve().is_relative_to(out.resolve()):
        raise InputError(f'"{out}" contains the patients. Give another folder for the output.')
    rows: list[Row] = []

    def settle(row: Row) -> None:
        rows.append(row)
        on_row(row, len(rows), len(cases))

    try:
        cases = find_cases(root, skipped=out.resolve())
        if not cases:
            raise InputError(f'There is no DICOM and no zip under "{root}". Give the folder that holds the patients.')
        _claim(out, options)
        to_do = {label: case for label, case in cases.items() if not (out / _folder_name(label) / RESULT_FILE).exists()}
        for label in sorted(cases.keys() - to_do.keys()):
            is_same = _fingerprint_file(out, label).exists() and _fingerprint_file(
                out, label
            ).read_text() == _fingerprint(cases[label])
            changed = (
                f'Its files have changed since it was planned. Remove "{out / _folder_name(label)}" to plan it again.'
            )
            settle(_row(label, out, is_new=False) if is_same else Row(label, error=changed))
        if to_do:
            with (
                tempfile.TemporaryDirectory(prefix=".leeway-", dir=out) as scratch,
                open_runner(cluster, Path(scratch)) as runner,
            ):
                plan_one = partial(_plan_one, runner, options, Path(scratch), out)
                _run_all(runner, [partial(plan_one, label, case) for label, case in to_do.items()], settle)
        rows.sort(key=lambda row: row.case)
        write_cohort(rows, out)
    except OSError as cause:
        raise InputError(
            f'Cannot use "{cause.filename or out}": {cause.strerror}. Check the path and the free space.'
        ) from None
    return rows


def _claim(out: Path, options: PlanOptions) -> None:
    """Finished cases are skipped, which is only right if they were planned with the same options."""
    asked = options.described()
    out.mkdir(parents=True, exist_ok=True)
    if (out / _MARKER).exists():
        try:
            earlier = json.loads((out / _MARKER).read_bytes())["options"]
        except (ValueError, LookupError, TypeError):
            raise InputError(f'"{out / _MARKER}" is damaged. Give a new folder.') from None
        differing = [key for key in earlier | asked if asked.get(key) != earlier.get(key)]
        if differing and any(out.glob(f"*/{RESULT_FILE}")):
            raise InputError(
                f'"{out}" holds a cohort that differs in: {", ".join(differing)}. Repeat its options, '
                "or give a new folder."
            )
    elif any(out.iterdir()):
        raise InputError(f'"{out}" is not empty, and holds no cohort. Give a new or empty folder.')
    (out / _MARKER).write_text(json.dumps({"format": FORMAT, "options": asked}, indent=2) + "\n", encoding="utf-8")


def _run_all(runner: Runner, jobs: list[Callable[[threading.Event], Row]], settle: Callable[[Row], None]) -> None:
    """Start jobs as the cluster has slots for them, so that only the running cases are held in memory."""
    running: set[Future[Row]] = set()
    stop = threading.Event()
    with ThreadPoolExecutor(_MOST_AT_ONCE) as threads:
        try:
            while jobs or running:
                slots = max(runner.count_slots(), 1)
                while jobs and len(running) < slots:
                    running.add(threads.submit(jobs.pop(0), stop))
                finished, running = wait(running, timeout=1.0, return_when=FIRST_COMPLETED)
                for future in finished:
                    settle(future.result())
        finally:
            stop.set()


def _plan_one(
    runner: Runner, options: PlanOptions, scratch: Path, out: Path, label: str, case: FoundCase, stop: threading.Event
) -> Row:
    name = hashlib.sha256(label.encode()).hexdigest()[:12]  # the cluster's logs must not name patients
    packed = scratch / f"{name}.zip"
    try:
        if case.fault:
            raise InputError(case.fault)
        with output_folder(out / _folder_name(label), overwrite=False) as folder:
            _fingerprint_file(out, label).parent.mkdir(exist_ok=True)
            _fingerprint_file(out, label).write_text(_fingerprint(case))
            assignment = Assignment(name, remote.planning(options), _as_zip(case, packed), label, stop=stop)
            if failure := runner.run(assignment, folder):
                raise ServiceError(failure.message)
    except (InputError, ServiceError) as fault:
        return Row(label, error=str(fault))
    finally:
        packed.unlink(missing_ok=True)
    return _row(label, out, is_new=True)


def _fingerprint(case: FoundCase) -> str:
    return hashlib.sha256("".join(sorted(map(sha256_of, case.files))).encode()).hexdigest()


def _fingerprint_file(out: Path, label: str) -> Path:
    return out / ".inputs" / _folder_name(label)


def _as_zip(case: FoundCase, packed: Path) -> Path:
    if case.place.is_file():
        return case.place
    write_zip(((label_of(path, case.place), path) for path in case.files), packed)
    return packed


def _row(label: str, out: Path, is_new: bool) -> Row:
    try:
        return Row(label, _folder_name(label), Result.load(out / _folder_name(label)), is_new=is_new)
    except InputError as fault:
        return Row(label, error=str(fault))


def _folder_name(label: str) -> str:
    """The label itself if it is a plain name; else a plain form of it, with a hash that keeps it apart from others."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", label).strip("_-")[:_LONGEST_FOLDER_NAME]
    return plain if plain == label else f"{plain or 'case'}-{hashlib.sha256(label.encode()).hexdigest()[:6]}"
