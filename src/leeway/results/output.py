"""An output folder that appears whole or not at all, and never at the cost of a file that Leeway did not write."""

import itertools
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from leeway.results.schema import COMPARISON_FILE, FEATURES_FILE, RESULT_FILE, STABILITY_FILE, Comparison, Result
from leeway.support.errors import InputError

_LEFT_BY_FILE_MANAGERS = {".DS_Store", "Thumbs.db", "desktop.ini"}


class _SetAsideError(InputError):
    """A finished result could not take its place."""


@contextmanager
def output_folder(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a folder beside `out` to write in, which takes its place when the block ends well."""
    shown, made = out, []
    try:
        out = out.resolve()
        _check_replaceable(out, shown, overwrite)
        made = [parent for parent in out.parents if not parent.exists()]
        with _drafted(out, shown, lambda draft: _publish(draft, out, shown, overwrite)) as draft:
            draft.mkdir(parents=True)
            yield draft
    except OSError as cause:
        raise InputError(
            f'Cannot write "{shown}": {cause.strerror or cause}. Choose a folder that can be written and has room.'
        ) from None
    finally:
        for parent in made:
            with suppress(OSError):
                parent.rmdir()  # only succeeds if nothing was published in it


@contextmanager
def _drafted(target: Path, shown: Path, publish: Callable[[Path], object]) -> Iterator[Path]:
    """Yield a hidden name beside `target`. An unfinished draft is removed; a finished one never is."""
    draft = target.with_name(f".leeway-partial-{secrets.token_hex(4)}")
    try:
        yield draft
    except _SetAsideError as fault:  # of files that are written together, the first to be published has failed
        raise _SetAsideError(f'{fault} What was to become "{shown}" is in "{_set_aside(draft, target)}".') from None
    except BaseException:
        _remove(draft)
        raise
    try:
        publish(draft)
    except InputError as refusal:
        raise _SetAsideError(f'The result is in "{_set_aside(draft, target)}". {refusal}') from None
    except OSError as cause:
        raise _SetAsideError(
            f'The result is in "{_set_aside(draft, target)}", since it could not become "{shown}": '
            f"{cause.strerror or cause}. Close any program that has a file of either open, and rename it."
        ) from None
    except BaseException:
        _set_aside(draft, target)
        raise


def _set_aside(path: Path, target: Path) -> Path:
    """Give it a visible name like the target's, if it can be renamed at all. Returns where it is."""
    names = (f"{target.stem[:50]}-{secrets.token_hex(2)}{target.suffix[:10]}" for _ in itertools.count())
    aside = next(free for free in map(target.with_name, names) if not os.path.lexists(free))
    with suppress(OSError):
        return path.rename(aside)
    return path


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()
    )


def _check_replaceable(out: Path, shown: Path, overwrite: bool) -> None:
    if not out.exists():
        return
    if not out.is_dir():
        raise InputError(f'"{shown}" is a file. Give a new or empty folder for the output.')
    if os.path.ismount(out) or out == Path.cwd():
        raise InputError(
            f'"{shown}" is a mount point or the current folder, which cannot be replaced. Give a folder inside it.'
        )
    if not any(entry.name not in _LEFT_BY_FILE_MANAGERS for entry in out.iterdir()):
        return
    is_comparison = (out / COMPARISON_FILE).is_file()
    if not is_comparison and not (out / RESULT_FILE).is_file():
        raise InputError(f'"{shown}" is not empty, and holds no Leeway result. Give a new or empty folder.')
    if not overwrite:
        raise InputError(f'"{shown}" holds an earlier result. Give another folder, or replace it with --overwrite.')
    ours = set((Comparison if is_comparison else Result).load(out).files)
    ours |= {
        str(PurePosixPath(name).with_name(file_name)) for name in ours for file_name in (FEATURES_FILE, STABILITY_FILE)
    }
    if foreign := [
        name for name in files_in(out) if name not in ours and Path(name).name not in _LEFT_BY_FILE_MANAGERS
    ]:
        raise InputError(
            f'"{shown}" holds files that Leeway did not write, such as "{foreign[0]}". '
            "Move them out, or give another folder."
        )


def _publish(draft: Path, out: Path, shown: Path, overwrite: bool) -> None:
    try:
        _check_replaceable(out, shown, overwrite)
    except InputError as refusal:
        raise InputError(f"The output folder changed during the run. {refusal}") from None
    if not out.exists():
        draft.rename(out)
        return
    earlier = out.rename(draft.with_name(f".leeway-replaced-{secrets.token_hex(4)}"))
    try:
        draft.rename(out)
    except BaseException:
        try:
            earlier.rename(out)
        except OSError as cause:
            raise InputError(
                f'The earlier one is in "{_set_aside(earlier, out)}". Neither could become "{shown}": '
                f"{cause.strerror or cause}. Close any program that has a file of them open, and rename one."
            ) from None
        raise
    _remove(earlier)


@contextmanager
def output_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a file beside `path` to write, which takes its place when the block ends well."""
    try:
        if path.is_dir() or (path.exists() and not overwrite):
            remedy = (
                "It is a folder; give a file name."
                if path.is_dir()
                else "Give another name, or replace it with --overwrite."
            )
            raise InputError(f'"{path}" exists. {remedy}')
        path.parent.mkdir(parents=True, exist_ok=True)
        with _drafted(path, path, lambda draft: draft.replace(path)) as draft:
            draft.touch()
            yield draft
    except OSError as cause:
        raise InputError(
            f'Cannot write "{path}": {cause.strerror}. Choose a folder that can be written and has room.'
        ) from None
