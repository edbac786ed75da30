"""Writes files so that a fault leaves the earlier ones whole."""

import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from envbayes.data.core.errors import InputError

NEARLY_FULL = 1_000_000  # bytes


class WriteError(InputError):
    def __init__(self, folder: Path, cause: object) -> None:
        super().__init__(
            f"cannot write to {folder} ({cause}). What was there is unchanged. Make room, or "
            "choose another folder."
        )
        self.args, self.cause = (folder, cause), cause


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only once all of them are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as name:
            try:
                yield Path(name)
            except RuntimeError as error:  # the NetCDF library's, which hides the cause
                if not str(error).startswith("NetCDF"):
                    raise
                full = shutil.disk_usage(name).free < NEARLY_FULL
                cause = "the disk is full" if full else f"{error}, as when a disk or quota is full"
                raise WriteError(folder, cause) from None
            files = sorted(Path(name).iterdir())
            if taken := [file.name for file in files if (folder / file.name).is_dir()]:
                raise WriteError(folder, f"{taken[0]} is a folder")
            with _uninterrupted():
                for file in files:
                    file.replace(folder / file.name)
    except WriteError as error:  # it may name an outer scratch folder
        raise WriteError(folder, error.cause) from None
    except OSError as error:
        raise WriteError(folder, error.strerror or error) from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits, so that old and new files are never mixed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    usual = {
        kind: signal.signal(kind, lambda number, _: caught.append(number))
        for kind in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(kind) is not None
    }
    try:
        yield
    finally:
        for kind, handler in usual.items():
            signal.signal(kind, handler)
        for number in caught:
            signal.raise_signal(number)
