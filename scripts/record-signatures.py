"""Write each model's signatures.json, from the kernels that brief fits of it call.

Run it, by `make signatures`, after adding a kernel or changing one's arguments.
"""

import gc
import json
import logging
import runpy
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from numba.core.dispatcher import Dispatcher

import envbayes as eb
from envbayes.inference.jobs.executor import available_cores
from envbayes.inference.jobs.signatures import FILE, describe
from envbayes.models import REGISTRY, model_class

ROOT = Path(__file__).resolve().parents[1]
BRIEF = ["sampler.draws=20", "sampler.tune=60", "sampler.chains=1", "sampler.cores=1"]


def watch_kernels() -> list[str]:
    """A list that gains a line of JSON for each new kind of call of a kernel from Python."""
    lines: list[str] = []
    compile_for = Dispatcher._compile_for_args

    def recorded(kernel: Any, *arguments: Any) -> Any:
        if kernel.__module__.startswith("envbayes.") and kernel.stats.cache_path:
            kinds = [describe(kernel.typeof_pyval(argument)) for argument in arguments]
            lines.append(json.dumps([f"{kernel.__module__}:{kernel.__name__}", kinds]))
        return compile_for(kernel, *arguments)

    Dispatcher._compile_for_args = recorded  # type: ignore[method-assign]
    return lines


def record(model: str) -> None:
    lines = watch_kernels()
    with tempfile.TemporaryDirectory() as folder:
        spec = model_class(model).write_example(Path(folder))
        eb.write_outputs(eb.read_spec(spec, BRIEF).fit(progressbar=False), Path(folder, "out"))
    n_usual = len(lines)
    brief_fits = runpy.run_path(str(ROOT / "scripts/brief-fits.py"))
    for name, run in brief_fits["runs"]().items():
        if name.startswith(model.replace("_", "-")):
            brief_fits["contents"](run())
    usual, other = (",\n".join(part) for part in (lines[:n_usual], lines[n_usual:]))
    text = f'{{"usual": [\n{usual}\n], "other": [\n{other}\n]}}\n'
    (ROOT / "models" / model / FILE).write_text(text, encoding="utf-8")
    print(f"{model}: {n_usual} usual kernels, and {len(lines) - n_usual} others")


def in_own_process(model: str) -> None:
    """Models share kernels, and a process meets each for the first time only once."""
    subprocess.run([sys.executable, __file__, model], check=True)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        gc.set_threshold(50_000)
        logging.disable(logging.WARNING)  # such short chains fail every check
        warnings.simplefilter("ignore")
        record(sys.argv[1])
    else:
        with ThreadPoolExecutor(available_cores()) as threads:
            list(threads.map(in_own_process, sys.argv[1:] or REGISTRY))
