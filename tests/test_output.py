"""A finished result outlasts a failure to put it in its place, as when Windows has one of the files open."""

import errno
import os
import re
import shutil
from pathlib import Path

import pytest

from leeway import InputError
from leeway.results.output import output_file, output_folder


def refuse_renames(monkeypatch, is_refused):
    def guarded(real):
        def rename(source, target):
            if is_refused(source.name, Path(target).name):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            return real(source, target)

        return rename

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))


def places_in(error):
    return [Path(name) for name in re.findall(r'is in "([^"]+)"', str(error.value))]


@pytest.mark.parametrize(
    ("is_refused", "is_visible"),
    [
        pytest.param(lambda source, _: source == "out", True, id="the earlier result is open"),
        pytest.param(lambda source, _: "partial" in source, False, id="the new result is open"),
        pytest.param(lambda _, target: target == "out", True, id="the earlier result cannot go back"),
    ],
)
def test_neither_the_new_nor_the_earlier_folder_is_lost(planned_small, tmp_path, monkeypatch, is_refused, is_visible):
    out = shutil.copytree(planned_small, tmp_path / "out")
    refuse_renames(monkeypatch, is_refused)
    with pytest.raises(InputError, match="Close any program") as caught, output_folder(out, overwrite=True) as folder:
        (folder / "plan.dcm").write_text("new")
    new, earlier = [*places_in(caught), out][:2]
    assert (new / "plan.dcm").read_text() == "new"
    assert new.name.startswith("out-") == is_visible
    assert (earlier / "plan.dcm").read_bytes() == (planned_small / "plan.dcm").read_bytes()
    assert set(tmp_path.iterdir()) == {new, earlier}


def test_files_that_are_written_together_are_all_kept(tmp_path, monkeypatch):
    def write():
        with output_file(tmp_path / "m.toml", False) as machine, output_file(tmp_path / "m.png", False) as plot:
            machine.write_text("machine")
            plot.write_text("plot")

    refuse_renames(monkeypatch, lambda _, target: target == "m.png")
    with pytest.raises(InputError, match="Permission denied") as caught:
        write()
    assert {path.suffix: path.read_text() for path in places_in(caught)} == {".png": "plot", ".toml": "machine"}


def test_an_unfinished_file_is_removed(tmp_path):
    with pytest.raises(KeyboardInterrupt), output_file(tmp_path / "dose.dcm", False):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
