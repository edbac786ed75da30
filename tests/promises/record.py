"""Reads what each release offered. `scripts/record-release.py` wrote it, and it never changes."""

import json
from pathlib import Path

import pytest

RELEASES = sorted((Path(__file__).parent / "released").iterdir())
# Getting these objects takes a fit, and so compiled code.
FITTED = {
    "forecast backtest": "analog",
    "site backtest": "calibration",
    "comparison": "harvest",
    "two-stage fit": "grouped",
    "recursive step": "grouped",
    "sequential fit": "grouped",
    "em step": "cylindrical",
    "em estimate": "cylindrical",
    "em bootstrap": "cylindrical",
}


def recorded(subject, prefix=""):
    """A test's (label, content) for each entry of names, specs, commands or outputs."""
    cases = []
    for release in RELEASES:
        for label, content in json.loads((release / f"{subject}.json").read_text("utf-8")).items():
            marks = [pytest.mark.slow, pytest.mark.model(FITTED[label])] if label in FITTED else []
            if label.startswith(prefix):
                cases.append(
                    pytest.param(label, content, id=f"{release.name} {label}", marks=marks)
                )
    return cases
