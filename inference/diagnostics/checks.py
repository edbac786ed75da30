"""Named checks of a fit, each failure with advice."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

MAX_RHAT = 1.01
MIN_ESS = 400
Z = NormalDist().inv_cdf(0.975)  # sds to either end of a normal 95% interval


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    detail: str
    advice: str

    @property
    def message(self) -> str:
        """What was found and, if the check failed, what to do about it."""
        return self.detail if self.passed else f"{self.detail} {self.advice}"

    def __str__(self) -> str:
        return f"{'pass' if self.passed else 'FAIL'}  {self.name}: {self.message}"


class Checks(dict[str, Check]):
    """Checks by name. True when all of them passed."""

    def __init__(self, *checks: Check) -> None:
        super().__init__((check.name, check) for check in checks)

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.values() if not check.passed]

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return "\n".join(map(str, self.values()))


def element_names(draws: xr.DataArray) -> list[str]:
    """`name`, or `name[label, label]` for each element of an array, in C order."""
    labels = [draws[dim].to_numpy() for dim in draws.dims if dim not in ("chain", "draw")]
    if not labels:
        return [str(draws.name)]
    cells = pd.MultiIndex.from_product(labels)
    return [f"{draws.name}[{', '.join(map(str, cell))}]" for cell in cells]


def describe_draws(draws: np.ndarray, labels: Sequence[str]) -> pd.DataFrame:
    """The mean, sd and 95% interval of each column of (draw, label) values."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, list(labels))


def summarize(posterior: xr.Dataset) -> pd.DataFrame:
    """Moments, a 95% interval, R-hat and effective sample sizes for each scalar parameter."""
    return pd.concat(_summarize_one(draws) for draws in posterior.data_vars.values())


def _summarize_one(variable: xr.DataArray) -> pd.DataFrame:
    draws = variable.transpose(..., "chain", "draw").to_numpy()
    draws = draws.reshape(-1, *draws.shape[-2:])
    whole = draws.dtype.kind != "f"
    if draws.shape[1] == 1:  # R-hat needs two chains, so compare the halves of the only one
        draws = draws[..., draws.shape[2] % 2 :].reshape(len(draws), 2, -1)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(1, 2), method="inverted_cdf")
    values = draws.astype(float)
    with np.errstate(all="ignore"):
        table = pd.DataFrame(
            {
                "mean": values.mean(axis=(1, 2)),
                "sd": values.std(axis=(1, 2)),
                "lower": lower,
                "upper": upper,
                "rhat": array_stats.rhat(values),
                "ess_bulk": array_stats.ess(values),
                "ess_tail": array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
            },
            index=pd.Index(element_names(variable), name="parameter"),
        )
    # A discrete parameter may rightly stay at one value; a continuous one that does is stuck.
    still = np.ptp(values, axis=(1, 2)) == 0
    size = values[0].size
    table.loc[still, ["rhat", "ess_bulk", "ess_tail"]] = (
        (1, size, size) if whole else (np.inf, 0, 0)
    )
    return table.fillna({"rhat": np.inf, "ess_bulk": 0, "ess_tail": table.ess_bulk.fillna(0)})


def convergence_checks(summary: pd.DataFrame, sample_stats: xr.Dataset) -> list[Check]:
    """The thresholds are those of Vehtari and others (2021) for four chains."""
    rhat = summary.rhat.max()
    checks = [
        Check(
            "rhat",
            bool(rhat <= MAX_RHAT),
            f"The largest R-hat is {rhat:.3f} ({summary.rhat.idxmax()}); "
            f"it should be at most {MAX_RHAT}.",
            "The chains disagree. Raise `tune` and `draws`; if that fails, narrow the priors.",
        )
    ]
    for kind, affects in (("bulk", "Means"), ("tail", "Intervals")):
        ess = summary[f"ess_{kind}"]
        checks.append(
            Check(
                f"ess_{kind}",
                bool(ess.min() >= MIN_ESS),
                f"The smallest {kind} effective sample size is {ess.min():,.0f} ({ess.idxmin()}); "
                f"it should be at least {MIN_ESS}.",
                f"{affects} carry noticeable Monte Carlo error. Raise `draws`.",
            )
        )
    if "diverging" in sample_stats:
        count = int(sample_stats["diverging"].sum())
        advice = "Part of the posterior may be missed. Raise `tune`, or narrow the priors."
        checks.append(Check("divergences", count == 0, f"{count:,} transitions diverged.", advice))
    return checks
