"""A folder ends with all its old files or all its new ones, whichever rename fails."""

import errno
import itertools
import os
import pickle
import signal

import pytest

import envbayes as eb
from envbayes.inference.jobs.staging import staged

OLD = {"a.csv": "old", "c.csv": "old", "d.csv": "old", "notes.txt": "the user's"}
NEW = dict.fromkeys(["a.csv", "b.csv", "c.csv", "d.csv"], "new")  # b.csv has no old version
RENAMES = ["a.csv", "c.csv", "d.csv", *NEW]  # the old files move out, and then the new ones in


@pytest.fixture
def folder(tmp_path):
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def write(folder, files=NEW):
    with staged(folder) as scratch:
        for name, text in files.items():
            (scratch / name).write_text(text)


def block_renames(monkeypatch, positions, interrupt=False):
    """The system itself refuses these renames, as a folder stands in their way."""
    replace, counter = os.replace, itertools.count()

    def blocked(source, target):
        if next(counter) not in positions:
            return replace(source, target)
        if interrupt:
            signal.raise_signal(signal.SIGINT)
        target.mkdir()
        try:
            return replace(source, target)
        finally:
            target.rmdir()

    monkeypatch.setattr(os, "replace", blocked)


def hold_open(monkeypatch, file):
    """Windows refuses to move or replace a file that a spreadsheet has open."""
    replace = os.replace

    def refusing(source, target):
        if str(file) in (str(source), str(target)):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def test_all_files_are_replaced_and_nothing_is_left_behind(folder):
    write(folder)
    assert contents(folder) == OLD | NEW


@pytest.mark.parametrize("position", range(len(RENAMES)))
def test_any_failed_rename_leaves_the_old_files(folder, monkeypatch, position):
    block_renames(monkeypatch, {position})
    with pytest.raises(eb.InputError, match=f"{RENAMES[position]} cannot be replaced.*unchanged"):
        write(folder)
    assert contents(folder) == OLD


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize("alone", [False, True])
def test_an_open_file_is_named_with_the_fix(folder, monkeypatch, name, alone):
    hold_open(monkeypatch, folder / name)
    with pytest.raises(eb.InputError, match=f"Close any program that has {name} open") as caught:
        write(folder, {name: "new"} if alone else NEW)
    assert contents(folder) == OLD
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("position", range(len(RENAMES), 2 * len(RENAMES) - 1))
def test_a_failed_roll_back_loses_no_old_file(folder, monkeypatch, position):
    block_renames(monkeypatch, {len(RENAMES) - 1, position})
    with pytest.raises(eb.InputError) as caught:
        write(folder)
    message = str(caught.value)
    assert ("unchanged" in message) == (contents(folder) == OLD)
    # Following the message restores the folder.
    if "delete b.csv" in message:
        (folder / "b.csv").unlink()
    for backup in folder.glob("earlier-*"):
        (file,) = backup.iterdir()
        assert f"move {file.name} back from {backup}" in message
        file.rename(folder / file.name)
        backup.rmdir()
    assert contents(folder) == OLD


def test_ctrl_c_waits_for_the_roll_back_and_hides_no_error(folder, monkeypatch, caplog):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    block_renames(monkeypatch, {5}, interrupt=True)
    try:
        with pytest.raises(KeyboardInterrupt):
            write(folder)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert contents(folder) == OLD
    assert "c.csv cannot be replaced" in caplog.text
