"""How small and how large a calibration may be. `y` is (time, site), and NaN where missing."""

import re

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


def check_work(y: np.ndarray, n_fields: int, sampled: bool) -> list[str]:
    """Refuse a fit that needs too much memory or time. Return a note if it is merely slow."""
    n_sites = y.shape[1]
    sizes = np.unique(~np.isnan(y), axis=0).sum(axis=1).astype(float)  # of the patterns of gaps
    n_bytes = 8 * ((sizes**2).sum() + (n_fields**2 + 3 * n_fields + 10) * n_sites**2)
    if n_bytes > MAX_BYTES:
        raise InputError(
            f"{n_sites:,} sites with {len(sizes):,} patterns of gaps would need "
            f"{n_bytes / 1e9:.0f} GB. Fit a shorter period or a smaller region, or lower `n_basis`."
        )
    flops = 5 * (sizes**3).sum() + (n_fields * n_sites) ** 3.0
    seconds = N_EVALUATIONS * flops / FLOPS_PER_SECOND
    if not sampled or seconds <= NOTE_SECONDS:
        return []
    text = f'Sampling may take {seconds / 3600:,.1f} hours of one core. Set method = "ml".'
    if seconds > MAX_SECONDS:
        raise InputError(f"options.method: {text}")
    return [text]
