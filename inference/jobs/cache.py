"""Keeps finished jobs in a folder, so that an interrupted run goes on where it stopped.

Results are JSON, with arrays and tables packed inside it. Reading one never runs code.
"""

import base64
import io
import json
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import astuple
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envbayes.data.core.errors import log
from envbayes.inference.core.graphs import digest
from envbayes.inference.core.storage import PLACES
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.jobs.executor import finish_jobs, run_jobs
from envbayes.inference.jobs.staging import staged
from envbayes.inference.mcmc.settings import Sampler

JOBS, SEED_FILE = "jobs", "seed.json"


def usual_seed(store: Path | None) -> int | None:
    """That of the run which left its jobs there. A run that is given no seed takes it."""
    with suppress(OSError, TypeError, ValueError):
        return abs(int((store / JOBS / SEED_FILE).read_text())) if store else None
    return None


def resume_jobs[JobT](
    function: Callable[[JobT], Any],
    jobs: Sequence[JobT],
    keys: Callable[[JobT], Sequence[Any]],
    sampler: Sampler,
    description: str,
    progressbar: bool,
) -> list[Any]:
    """`run_jobs`, with `sampler.store`. `keys` gives all that a result rests on but the sampler.

    A tuple that was kept comes back as a list.
    """
    if sampler.store is None:
        return run_jobs(function, jobs, sampler, description, progressbar)
    folder, settings = sampler.store / JOBS, sampler.model_dump(exclude={*PLACES, "cores"})
    files = [folder / f"{digest(version('envbayes'), settings, *keys(job))}.json" for job in jobs]
    results = {
        number: found for number, file in enumerate(files) if (found := _read(file)) is not None
    }
    if results:
        log.warning("%d of %d jobs were finished earlier, in %s.", len(results), len(jobs), folder)
    _write(folder / SEED_FILE, sampler.seed)
    waiting = [number for number in range(len(jobs)) if number not in results]
    left = [jobs[number] for number in waiting]
    with closing(finish_jobs(function, left, sampler, description, progressbar)) as ended:
        for place, outcome in ended:
            if isinstance(outcome, Exception):
                raise outcome
            results[waiting[place]] = outcome
            _write(files[waiting[place]], outcome)
    return [results[number] for number in range(len(jobs))]


def discard_jobs(store: Path) -> None:
    """Once their results are safely written elsewhere."""
    with suppress(OSError):
        for file in (store / JOBS).glob("*.json"):
            file.unlink()
        (store / JOBS).rmdir()
        store.rmdir()


def _write(file: Path, value: Any) -> None:
    with staged(file.parent) as scratch:
        (scratch / file.name).write_text(json.dumps(value, default=_packed))


def _read(file: Path) -> Any:
    try:
        return json.loads(file.read_text(), object_hook=_unpacked)
    except FileNotFoundError:
        return None
    except (OSError, EOFError, TypeError, ValueError):
        log.warning("%s is damaged, so its job is run again.", file)
        return None


def _packed(value: Any) -> Any:
    if isinstance(value, Check):
        return {"$check": astuple(value)}
    if isinstance(value, np.generic):
        return value.item()
    content = io.BytesIO()
    if is_table := isinstance(value, pd.DataFrame):
        value.to_parquet(content)
    else:
        np.save(content, value, allow_pickle=False)
    return {"$table" if is_table else "$array": base64.b64encode(content.getvalue()).decode()}


def _unpacked(value: dict[str, Any]) -> Any:
    match value:
        case {"$check": fields}:
            return Check(*fields)
        case {"$table": text}:
            return pd.read_parquet(io.BytesIO(base64.b64decode(text)))
        case {"$array": text}:
            return np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)
    return value
