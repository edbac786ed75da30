"""How small and how large a calibration may be. `y` is (time, site), and NaN where missing."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.models.calibration.data import bases
from envbayes.models.calibration.options import CalibrationOptions

MIN_PLACES = 3
MIN_TIMES = 3
DEFAULT_MAX_FUNCTIONS = 4  # that the cross-validation tries
DEFAULT_MAX_RANK = 3300  # sites times fields, which an automatic choice stays within
MAX_BYTES = 16e9
FLOPS_PER_SECOND = 2e10  # of one core
N_EVALUATIONS = 60_000  # in a whole run of NUTS
NOTE_SECONDS = 900
MAX_SECONDS = 2 * 86_400
MAX_PERSISTENT_STEP = np.timedelta64(1, "D")  # between readings whose residuals persist by default
CHEAP_FLOPS = {True: 1e8, False: 2e10}  # of an evaluation, by whether the fit is sampled


class Work(NamedTuple):
    """Roughly what one evaluation of the likelihood takes."""

    flops: float
    n_bytes: float


def min_functions(options: CalibrationOptions) -> int:
    """The highest number among the estimated functions that `field_covariates` names."""
    numbers = [int(name[1:]) for name in options.named_fields if re.fullmatch(r"V\d+", name)]
    return max(numbers, default=0)


def max_functions(y: np.ndarray, options: CalibrationOptions) -> int:
    """How many basis functions to estimate: `n_basis`, or else the largest number to try."""
    possible = max(min(bases.usable(y).shape[1] - 2, len(y) // 5), 0)
    if options.n_basis is None:
        default = min(DEFAULT_MAX_FUNCTIONS, max(DEFAULT_MAX_RANK // y.shape[1] - 1, 1))
        return min(max(default, min_functions(options)), possible, bases.MIN_READINGS - 2)
    if options.n_basis > possible:
        raise InputError(f"options.n_basis: the readings can shape only {possible}. Lower it.")
    return options.n_basis


def check_size(fitted: xr.Dataset, y: np.ndarray) -> None:
    """Refuse too few places or times, readings that never vary, and too many sites."""
    positions = [fitted[axis] for axis in ("lon", "lat", "x", "y") if axis in fitted]
    n_places = np.unique(positions, axis=1).shape[1]
    n_times, n_sites = y.shape
    if n_places < MIN_PLACES or n_times < MIN_TIMES:
        raise InputError(
            f"observations: has readings with model output at {n_places} places and "
            f"{n_times} times. Give at least {MIN_PLACES} and {MIN_TIMES}."
        )
    if not np.nanstd(y) > 1e-12 * abs(np.nanmean(y)):
        raise InputError("observations: all the readings are equal. Check the `value` column.")
    n_bytes = 8 * 25 * n_sites**2
    if n_bytes > MAX_BYTES:
        raise InputError(f"{n_sites:,} sites would need {n_bytes / 1e9:.0f} GB. Fit regions apart.")


def work(seen: np.ndarray, n_fields: int, persistent: bool) -> Work:
    """The cost of the likelihood and its gradient, for a (time, site) mask of the readings."""
    n_sites = seen.shape[1]
    rank = float(n_fields * n_sites)
    if persistent:
        n_missing = (~seen).sum(axis=1).astype(float)
        flops = (n_missing * (2 * rank**2 + 10 * rank * n_missing + 10 * n_missing**2)).sum()
        n_numbers = (n_missing * (2 * rank + 4 * n_missing)).sum()
    else:
        sizes = np.unique(seen, axis=0).sum(axis=1).astype(float)  # of the patterns of gaps
        flops, n_numbers = 5 * (sizes**3).sum(), (sizes**2).sum()
    return Work(flops + rank**3, 8 * (n_numbers + rank**2 + (3 * n_fields + 10) * n_sites**2))


def choose_persistence(
    y: np.ndarray, times: np.ndarray, n_fields: int, options: CalibrationOptions, sampled: bool
) -> tuple[bool, list[str]]:
    """Whether the residuals persist; and a note, if only the cost speaks against it."""
    if options.means and options.persistence is False:
        raise InputError("options.means: need residuals that persist. Set persistence = true.")
    if options.persistence is not None:
        return options.persistence, []
    if options.means:
        return True, []
    if np.median(np.diff(times)) > MAX_PERSISTENT_STEP:
        return False, []
    with_it, without = (work(~np.isnan(y), n_fields, choice).flops for choice in (True, False))
    if with_it <= max(2 * without, CHEAP_FLOPS[sampled]):
        return True, []
    return False, [
        "Residuals are taken as independent in time, as with these gaps persistence is about "
        f"{with_it / without:.0f} times the work. For means over periods, set persistence = true."
    ]


def check_work(y: np.ndarray, n_fields: int, persistent: bool, sampled: bool) -> list[str]:
    """Refuse a fit that needs too much memory or time. Return a note if it is merely slow."""
    flops, n_bytes = work(~np.isnan(y), n_fields, persistent)
    if n_bytes > MAX_BYTES:
        raise InputError(
            f"{y.shape[1]:,} sites with {np.isnan(y).sum():,} gaps would need "
            f"{n_bytes / 1e9:.0f} GB. Fit a shorter period or a smaller region, or lower `n_basis`."
        )
    seconds = N_EVALUATIONS * flops / FLOPS_PER_SECOND
    if not sampled or seconds <= NOTE_SECONDS:
        return []
    text = f'Sampling may take {seconds / 3600:,.1f} hours of one core. Set method = "ml".'
    if seconds > MAX_SECONDS:
        raise InputError(f"options.method: {text}")
    return [text]
