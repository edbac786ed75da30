"""The counts as the memory model reads them: each one follows from those before it."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.inference.forecast.split import Split


class History(NamedTuple):
    """A site's first count only starts its level. The rest are (time, site) arrays."""

    first_counts: np.ndarray
    first_exposure: np.ndarray
    counts: np.ndarray  # zero where not seen
    seen: np.ndarray  # one or zero
    exposure: np.ndarray
    usual: np.ndarray  # the count that the plain mean of the site's earlier ones would give
    widening: np.ndarray  # of the variance, for a level that rests on few counts
    gaps: np.ndarray  # periods since the time before, which are infinite for the first
    n_candidates: np.ndarray  # how many of the earliest times may be this one's analogs

    @classmethod
    def of(cls, split: Split, ticks: np.ndarray, n_candidates: np.ndarray) -> Self:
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
        seen, counts = np.isfinite(counts).astype(float), np.nan_to_num(counts)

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
    common: np.ndarray
    log_spectrum: np.ndarray
    correction: np.ndarray  # from the components' variances to the mean that offsets them

    @classmethod
    def of(cls, prepared: xr.Dataset) -> Self:
        patterns = np.array(prepared.basis.T, order="C")
        projector = np.array(prepared.basis * prepared.site_weight, order="C")
        # exp of a normal has mean 1 when the normal's mean is minus half its variance.
        correction = -0.5 * patterns**2 @ projector
        common, spectrum = np.split(np.array(prepared.spectrum), [int(prepared.is_common.sum())])
        return cls(
            patterns, projector, int(prepared.is_forced.sum()), common, np.log(spectrum), correction
        )


def later_times(split: Split) -> np.ndarray:
    """The training times at which some site has a count that is not its first."""
    seen = split.training.notnull().to_numpy()
    return split.times[(seen & (seen.cumsum(axis=1) > 1)).any(axis=0)]


def by_visit(seen: np.ndarray, values: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Sum (time, site) values into (age, site), so that a power of the decay can weight them."""
    packed = np.zeros((int(age.max()) + 1, seen.shape[1]))
    time, site = np.nonzero(seen)
    np.add.at(packed, (age[time, site].astype(int), site), values[time, site])
    return packed
