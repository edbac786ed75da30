"""A window's cases against those expected, and against the rest of the map."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from envbayes.models.clusters.data.windows import Cylinder
from envbayes.models.clusters.options import LOG_RISK, VAGUE_RISK_PRIORS
from envbayes.models.clusters.sampler.scanner import Scanner


def relative_risk(observed: np.ndarray, expected: np.ndarray, total: float) -> np.ndarray:
    """Observed over expected inside a window, over the same outside it, among `total` cases."""
    outside = np.where(np.isclose(observed, total, rtol=1e-12), 0, total - observed)
    with np.errstate(divide="ignore", invalid="ignore"):
        return observed / expected / (outside / (total - expected))


def with_risks(
    table: pd.DataFrame, scanner: Scanner, cylinders: Sequence[Cylinder]
) -> pd.DataFrame:
    """Add the columns that follow from a table's cases and p-values.

    Where the data leave a log risk with no bound, the vague default prior is not quoted as one.
    """
    observed, expected = table.observed.to_numpy(), table.expected.to_numpy()
    risks = relative_risk(observed, expected, scanner.data.areas.cases.sum())
    no_lower, no_upper = observed == 0, expected < 1e-9
    if (people := scanner.data.adjustment.trials) is not None:
        no_upper |= observed >= np.array([people[cylinder.cells].sum() for cylinder in cylinders])
    columns = {
        "observed_over_expected": table.observed / table.expected,
        "relative_risk": risks,
        "unbounded": no_lower | no_upper | np.isinf(risks),
    }
    table = table.copy()
    for place, (name, values) in enumerate(columns.items(), table.columns.get_loc("expected") + 1):
        table.insert(place, name, values)
    if LOG_RISK in table and scanner.risk_prior in VAGUE_RISK_PRIORS:
        table.loc[no_lower, "log_risk_lower"] = -np.inf
        table.loc[no_upper, "log_risk_upper"] = np.inf
    if scanner.options.scan == "prospective" and "p_value" in table:
        table["recurrence_interval"] = 1 / table.p_value
    return table
