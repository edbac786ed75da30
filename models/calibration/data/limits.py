"""How small and how large a calibration may be."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from envbayes.data.core.errors import InputError
from envbayes.models.calibration.data import bases
from envbayes.models.calibration.options import CalibrationOptions

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration

MIN_PLACES, MIN_TIMES = 3, 3
USUAL_MOST = 4  # basis functions that the cross-validation tries
USUAL_RANK = 3300  # sites times fields, which an automatic choice stays within
MAX_BYTES = 16e9
FLOPS, EVALUATIONS = 2e10, 60_000  # of a core in a second, and of a whole run of NUTS
LONG, LONGEST = 900, 2 * 86_400  # seconds


def named_functions(options: CalibrationOptions) -> int:
    """The highest that `field_covariates` names."""
    fields = options.field_covariates if isinstance(options.field_covariates, dict) else ()
    return max((int(one[1:]) for one in fields if re.fullmatch(r"V\d+", one)), default=0)


def most_functions(model: Calibration) -> int:
    """How many may be estimated: the number that was asked for, or the most to try."""
    if "trends" in model.data:
        return 0
    asked, n_sites = model.options.n_basis, bases.usable(model.y).shape[1]
    possible = max(min(n_sites - 2, len(model.times) // 5), 0)
    if asked is None:
        usual = min(USUAL_MOST, max(USUAL_RANK // model.y.shape[1] - 1, 1))
        return min(max(usual, named_functions(model.options)), possible, bases.MIN_READINGS - 2)
    if asked > possible:
        raise InputError(f"options.n_basis: the readings can shape only {possible}. Lower it.")
    return asked


def check_size(model: Calibration) -> None:
    fitted = model.fitted
    places = np.unique(
        [fitted[axis] for axis in ("lon", "lat", "x", "y") if axis in fitted], axis=1
    )
    if places.shape[1] < MIN_PLACES or len(model.times) < MIN_TIMES:
        raise InputError(
            f"observations: has readings with model output at {places.shape[1]} places and "
            f"{len(model.times)} times. Give at least {MIN_PLACES} and {MIN_TIMES}."
        )
    if not np.nanstd(model.y) > 1e-12 * abs(np.nanmean(model.y)):
        raise InputError("observations: all the readings are equal. Check the `value` column.")
    if (size := 8 * 25 * model.y.shape[1] ** 2) > MAX_BYTES:
        raise InputError(
            f"{model.y.shape[1]:,} sites would need {size / 1e9:.0f} GB. Fit regions apart."
        )


def check_work(model: Calibration) -> None:
    trends = model.data.get("trends")
    fields = 1 + (most_functions(model) if trends is None else trends.sizes["basis"])
    n, sizes = model.y.shape[1], np.unique(~np.isnan(model.y), axis=0).sum(axis=1) * 1.0
    if (size := 8 * ((sizes**2).sum() + (fields**2 + 3 * fields + 10) * n**2)) > MAX_BYTES:
        raise InputError(
            f"{n:,} sites with {len(sizes):,} patterns of gaps would need {size / 1e9:.0f} GB. Fit "
            "a shorter period or a smaller region, or lower `n_basis`."
        )
    seconds = EVALUATIONS * (5 * (sizes**3).sum() + (fields * n) ** 3.0) / FLOPS
    if model.options.bayesian and seconds > LONG:
        text = f'Sampling may take {seconds / 3600:,.1f} hours of one core. Set method = "ml".'
        if seconds > LONGEST:
            raise InputError(f"options.method: {text}")
        model.notes.append(text)
