"""Runs the benchmarks' parts that are named, or else the overview."""

import sys
import tempfile
from pathlib import Path

import abundance
import analog
import calibration
import changepoint
import clusters
import colocation
import cylindrical
import grouped
import harvest
import modes
import overview

BENCHMARKS = (
    analog,
    grouped,
    cylindrical,
    abundance,
    clusters,
    harvest,
    changepoint,
    calibration,
    modes,
    colocation,
    overview,
)

if __name__ == "__main__":
    every = [part for benchmark in BENCHMARKS for part in benchmark.PARTS]
    asked = sys.argv[1:] or ["overview"]
    if "overview" in asked:
        asked = [*(part for part in asked if part != "overview"), *overview.PARTS]
    if unknown := set(asked) - set(every):
        sys.exit(f"There is no part {unknown.pop()}. Choose from: {', '.join(every)}.")
    for benchmark in BENCHMARKS:
        if parts := [part for part in asked if part in benchmark.PARTS]:
            with tempfile.TemporaryDirectory() as folder:
                benchmark.main(Path(folder), parts)
