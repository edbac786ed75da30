"""The paper's basis: a non-negative factorisation of the counts."""

import numpy as np
import xarray as xr

from envbayes.data.bases.nmf import offset_nmf
from envbayes.data.core.errors import InputError
from envbayes.inference.forecast.split import Split
from envbayes.models.analog.data.inputs import AnalogData, Latents

PAPER_N_BASIS = 14
COUNTS_PER_COEFFICIENT = 10  # with fewer, a year's coefficients are mostly the process stage's


def typical_total(split: Split) -> float:
    """The median over the training times of the count at all sites."""
    return float(split.training.sum("site").median())


def plan_latents(split: Split, n_basis: int | None) -> Latents:
    """Give coefficients to every training time, on as many basis vectors as the counts support."""
    if np.ptp(split.timeline.months(split.times)) < 24:
        raise InputError(
            "counts: span less than two years, so some have no analog a year or more away. "
            'Add counts, or use the "memory" variant.'
        )
    n_sites, n_times = split.training.shape
    limit = min(n_times - 1, n_sites)  # the offset takes one time's freedom
    if n_basis is None:
        supported = min(n_sites // 2, int(typical_total(split) // COUNTS_PER_COEFFICIENT))
        n_basis = min(PAPER_N_BASIS, limit, max(supported, 1))
    if n_basis > limit:
        raise InputError(
            f"options.n_basis: is {n_basis}, but {n_times} training {split.timeline.noun}s "
            f"at {n_sites:,} sites allow at most {limit} basis vectors. Lower it, or omit it."
        )
    return Latents(split.times, n_basis)


def learn_basis(data: AnalogData) -> xr.Dataset:
    """Factorise the training counts into an offset, a basis and its coefficients."""
    factors = offset_nmf(data.split.training.to_numpy(), data.n_basis, data.split.exposure)
    return xr.Dataset(
        {
            "basis": (("site", "component"), factors.basis),
            "offset": ("site", factors.offset),
            "nmf_coefficients": (("time", "component"), factors.coefficients),
        },
        {"time": data.times},
    )
