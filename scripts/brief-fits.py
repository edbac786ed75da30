"""Fit every model and variant briefly, and pickle the results. compare-commits.py runs this.

It imports whichever envbayes is first on the path, and so uses only released names. The data are
those of the saved fits in tests/fixtures, so they are the same for every commit.
"""

import argparse
import gc
import logging
import pickle
import sys
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from helpers import FIXTURES
from promises import objects

# Every saved fit is run as it was saved. These reach the other samplers and families.
VARIATIONS: dict[str, list[dict[str, Any]]] = {
    "analog-format-4": [{"method": "metropolis"}, {"data_model": "zero_inflated_poisson"}],
    "analog-published-format-4": [{"method": "metropolis"}, {"data_model": "negative_binomial"}],
    "grouped-format-3": [{"family": "poisson"}],
    "cylindrical-format-3": [{"direction_family": "von_mises", "speed_family": "gamma"}],
    "abundance-format-4": [
        {"family": "negative_binomial"},
        {"family": "poisson"},
        {"family": "presence"},
        {"method": "gibbs"},
    ],
    "abundance-published-format-4": [{"method": "nuts"}],
    "clusters-format-4": [
        {"likelihood": "poisson", "scan": "prospective"},
        {"likelihood": "binomial"},
        {"likelihood": "mixed"},
    ],
    "harvest-format-4": [{"variance": "by_age"}],
    "changepoint-published-format-4": [{"loss": "least_squares"}],
    "calibration-format-4": [{"covariance": "matern"}, {"method": "ml"}],
    "calibration-published-format-4": [{"method": "bayes"}],
    "modes-format-4": [{"method": "ml"}],
    "modes-published-format-4": [{"method": "bayes"}],
}


def fits() -> dict[str, tuple[str, dict[str, Any]]]:
    """By a name that starts with the model's: a saved fit, and the options to change."""
    found: dict[str, tuple[str, dict[str, Any]]] = {}
    for path in sorted(FIXTURES.glob("*.nc")):
        for options in [{}, *VARIATIONS.get(path.stem, [])]:
            name = " ".join([path.stem, *(f"{key}={value}" for key, value in options.items())])
            found[name] = path.stem, options
    return found


def runs() -> dict[str, Callable[[], Any]]:
    found: dict[str, Callable[[], Any]] = {
        name: partial(objects.refit, fixture, **options)
        for name, (fixture, options) in fits().items()
    }
    found["analog-backtest"] = objects.forecast_backtest
    found["calibration-backtest"] = objects.site_backtest
    found["harvest-comparison"] = objects.comparison
    return found


def contents(result: Any) -> dict[str, Any]:
    """With no class of envbayes among them, so that any commit can read them."""
    tables = dict(result.tables())
    found = {"results": result.results(), "tables": tables}
    if hasattr(result, "idata"):
        tables["parameters"] = result.summary().reset_index()
        for name, group in result.idata.children.items():
            found[name] = {key: values.variable for key, values in group.dataset.items()}
            found[name] |= {key: values.variable for key, values in group.coords.items()}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="where envbayes must come from")
    parser.add_argument("output", type=Path)
    parser.add_argument("--model", default="")
    arguments = parser.parse_args()
    gc.set_threshold(50_000)
    logging.disable(logging.WARNING)  # such short chains fail every check
    warnings.simplefilter("ignore")
    results = {}
    for name, run in runs().items():
        if name.startswith(arguments.model.replace("_", "-")):
            print(f"{arguments.output.stem}: {name}", file=sys.stderr)
            try:
                results[name] = contents(run())
            except Exception:
                results[name] = {"error": traceback.format_exc()}
    for name, module in sys.modules.items():
        if name.startswith("envbayes") and arguments.source not in Path(module.__file__).parents:
            sys.exit(f"{name} came from {module.__file__}, which is not in {arguments.source}.")
    arguments.output.write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main()
