"""The counts as the earlier form reads them: each one follows from those before it."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.forecast.split import Split
from envbayes.models.analog.data.inputs import AnalogData, Latents
from envbayes.models.analog.data.memory import return_times

PARAMETER_NAMES = (  # beyond those that it shares with the paper's variants
    "analog_weight",
    "persistence",
    "smoothness",
    "common_variance",
    "level_decay",
    "level_shrinkage",
)


class History(NamedTuple):
    """Each site's first count, which only starts its level, and (time, site) arrays of the rest."""

    first_counts: np.ndarray
    first_exposure: np.ndarray
    counts: np.ndarray  # zero where not seen
    seen: np.ndarray  # one or zero
    exposure: np.ndarray
    typical: np.ndarray  # the count that the plain mean of the site's earlier ones would give
    widening: np.ndarray  # of the variance, for a level that rests on few counts
    gaps: np.ndarray  # periods since the time before, which are infinite for the first
    n_candidates: np.ndarray  # how many of the earliest times may be this one's analogs

    @classmethod
    def of(cls, data: AnalogData) -> Self:
        """The history of the training counts."""
        split, ticks = data.split, data.times
        n_candidates = data.allowed(ticks).sum(axis=1)
        values = split.training.to_numpy()
        first = np.arange(len(values)), np.isfinite(values).argmax(axis=1)
        later = values.copy()
        later[first] = np.nan
        kept = np.isin(split.times, ticks)
        gaps = np.diff(ticks, prepend=-np.inf) / split.timeline.step
        starts = values[first], split.exposure[first]
        return cls.build(*starts, later.T[kept], split.exposure.T[kept], gaps, n_candidates)

    @classmethod
    def build(
        cls,
        first_counts: np.ndarray,
        first_exposure: np.ndarray,
        counts: np.ndarray,
        exposure: np.ndarray,
        gaps: np.ndarray,
        n_candidates: np.ndarray,
    ) -> Self:
        """From the later (time, site) counts, with NaN where there is none."""
        seen = np.isfinite(counts).astype(float)
        counts = np.nan_to_num(counts)

        def earlier(values: np.ndarray) -> np.ndarray:
            return values.cumsum(axis=0) - values

        rate = (first_counts + earlier(counts) + PSEUDO_COUNT) / (
            first_exposure + earlier(seen * exposure)
        )
        arrays = counts, seen, exposure, rate * exposure, 1 + 1 / (1 + earlier(seen))
        tables = [np.ascontiguousarray(array) for array in arrays]
        return cls._make((first_counts, first_exposure, *tables, gaps, n_candidates))


class Basis(NamedTuple):
    """The spatial patterns, in the forms that the model uses."""

    patterns: np.ndarray  # (component, site)
    projector: np.ndarray  # (site, component): from a field to its coefficients
    n_forced: int  # the analogs act on this many leading patterns
    common: np.ndarray  # each common pattern's share of `common_variance`
    log_spectrum: np.ndarray  # the log eigenvalue of each smooth pattern
    correction: np.ndarray  # from the components' variances to the mean that offsets them

    @classmethod
    def of(cls, prepared: xr.Dataset) -> Self:
        """The forms of the basis that the fit saved."""
        patterns = np.array(prepared.basis.T, order="C")
        projector = np.array(prepared.basis * prepared.site_weight, order="C")
        # exp of a normal has mean 1 when the normal's mean is minus half its variance.
        correction = -0.5 * patterns**2 @ projector
        common, spectrum = np.split(np.array(prepared.spectrum), [int(prepared.is_common.sum())])
        return cls(
            patterns, projector, int(prepared.is_forced.sum()), common, np.log(spectrum), correction
        )


def plan_latents(split: Split, n_basis: int | None) -> Latents:
    """The times that have coefficients. The saved basis says how many each has."""
    return Latents(return_times(split), n_basis or 0)


def by_visit(seen: np.ndarray, values: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Sum (time, site) values into (age, site), so that a power of the decay can weight them."""
    packed = np.zeros((int(age.max()) + 1, seen.shape[1]))
    time, site = np.nonzero(seen)
    np.add.at(packed, (age[time, site].astype(int), site), values[time, site])
    return packed
