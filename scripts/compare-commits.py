"""Fit every model and variant at one seed, here and on another commit, and report what differs.

"Here" is the working tree, with any uncommitted changes. Both sides run in this environment, and
are compared to the last bit. The exit status is 1 if anything differs or a fit fails.
"""

import argparse
import hashlib
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.models import REGISTRY

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "out/compare-commits"
LAYERS = ("envbayes", "models", "inference", "data")
TIMING = re.compile(r"seconds|perf_counter|process_time")


def differences(here: Any, there: Any, path: str = "") -> Iterator[str]:
    """A line for each part that differs, of two nests of dicts, lists, tables and arrays."""
    if isinstance(here, pd.DataFrame) and isinstance(there, pd.DataFrame):
        if set(here) == set(there) and list(here) != list(there):
            yield f"{path}: the columns are in another order"
        here, there = dict(here.items()), dict(there.items())
    if isinstance(here, list) and isinstance(there, list):
        here, there = dict(enumerate(here)), dict(enumerate(there))
    if not (isinstance(here, dict) and isinstance(there, dict)):
        if difference := value_difference(here, there):
            yield f"{path}: {difference}"
        return
    for key in here | there:
        inner = f"{path}/{key}" if path else str(key)
        if key not in here or key not in there:
            yield f"{inner}: only {'here' if key in here else 'there'}"
        elif not TIMING.search(str(key)):
            yield from differences(here[key], there[key], inner)


def value_difference(here: Any, there: Any) -> str:
    if isinstance(here, xr.Variable) and isinstance(there, xr.Variable) and here.dims != there.dims:
        return f"dims {here.dims} here, and {there.dims} there"
    ours, theirs = np.asarray(here), np.asarray(there)
    if ours.shape != theirs.shape:
        return f"shape {ours.shape} here, and {theirs.shape} there"
    missing = np.asarray(pd.isna(ours)), np.asarray(pd.isna(theirs))
    # Missing values are equal to each other, and pandas' own cannot be compared at all.
    ours_known = np.where(missing[0], None, ours.astype(object))
    theirs_known = np.where(missing[1], None, theirs.astype(object))
    unequal = np.asarray(ours_known != theirs_known)
    if not unequal.any():
        return ""
    if not ours.ndim:
        return f"{here!r} here, and {there!r} there"
    count = f"{unequal.sum():,} of {unequal.size:,} values differ"
    if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
        gaps = np.abs(ours[unequal].astype(float) - theirs[unequal])
        return f"{count}, by up to {gaps.max():.3g}"
    return f"{count}, as {ours[unequal][0]!r} here and {theirs[unequal][0]!r} there"


def report(here: dict[str, Any], there: dict[str, Any]) -> int:
    """Print each run's differences, and return how many runs have any."""
    n_different = 0
    for name in here:
        if "Upgrade envbayes" in there[name].get("error", "") and "error" not in here[name]:
            print(f"{'new':8}{name}")  # the other commit cannot open its saved fit
            continue
        sides = {"here": here[name], "there": there[name]}
        lines = [f"failed {side}: {run['error']}" for side, run in sides.items() if "error" in run]
        lines = lines or list(differences(here[name], there[name]))
        print(f"{'DIFFERS' if lines else 'same':8}{name}", *lines, sep="\n          ")
        n_different += bool(lines)
    return n_different


def install(commit: str) -> Path:
    """The commit's package. It is kept, with its compiled code, for the next comparison."""
    package = WORK / commit
    if not package.exists():
        WORK.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=WORK) as folder:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
            subprocess.run(
                [*pip, "--no-build-isolation", "-t", f"{folder}/site", folder], check=True
            )
            Path(folder, "site").rename(package)
    return package


def caches(source: Path) -> dict[str, str]:
    """Folders for compiled code, which are new whenever a file that may hold some has changed.

    Neither Numba's cache nor PyTensor's notices a change to a kernel that cached code calls.
    """
    texts = [path.read_bytes() for layer in LAYERS for path in (source / layer).rglob("*.py")]
    compiled = sorted(text for text in texts if re.search(rb"numba|@kernel|@inlined", text))
    folder = WORK / f"compiled-{hashlib.sha256(b''.join(compiled)).hexdigest()[:12]}"
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder / 'pytensor'}"
    return {"NUMBA_CACHE_DIR": str(folder / "numba"), "PYTENSOR_FLAGS": flags.lstrip(",")}


def start(source: Path, output: Path, model: str) -> subprocess.Popen[bytes]:
    environment = os.environ | caches(source)
    if source != ROOT:
        environment["PYTHONPATH"] = str(source)
    command = [sys.executable, ROOT / "scripts/brief-fits.py", source, output, f"--model={model}"]
    return subprocess.Popen(command, env=environment)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the other commit, branch or tag")
    parser.add_argument("--model", choices=list(REGISTRY), help="fit only this one")
    arguments = parser.parse_args()
    look_up = ["git", "rev-parse", "--verify", "--quiet", f"{arguments.commit}^{{commit}}"]
    commit = subprocess.run(look_up, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    if not commit:
        parser.error(f"'{arguments.commit}' is no commit of this repository. See `git log`.")

    with tempfile.TemporaryDirectory() as folder:
        files = {ROOT: Path(folder, "here.pickle"), install(commit): Path(folder, "there.pickle")}
        sides = [start(source, file, arguments.model or "") for source, file in files.items()]
        if any([side.wait() for side in sides]):  # noqa: C419 (both must be waited for)
            sys.exit("One side stopped before it had tried every fit. Its error is above.")
        here, there = (pickle.loads(file.read_bytes()) for file in files.values())
    n_different = report(here, there)
    print(f"\n{n_different} of {len(here)} runs differ from {commit[:7]}.")
    sys.exit(1 if n_different else 0)


if __name__ == "__main__":
    main()
