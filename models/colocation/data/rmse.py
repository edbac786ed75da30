"""The paper's statistics, by station, zone and length. The last zone is the whole column."""

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.models.colocation.data.pairs import WHOLE, Pairs

BATCH = 500


def resample(pairs: Pairs, n_bootstrap: int, seed: int | None) -> xr.Dataset:
    """The RMSE with its 95% interval, from resampling a station's whole profiles."""
    squares, counts = (with_whole(pairs.sums(one)) for one in (pairs.rows.difference**2, 1.0))
    rng, found = np.random.default_rng(seed), []
    for station in range(len(pairs.stations)):
        own = pairs.station_of == station
        sums, n = np.array([squares[own], counts[own]]).swapaxes(0, 1), own.sum()
        batches = np.diff([*range(0, n_bootstrap, BATCH), n_bootstrap])
        weights = (rng.multinomial(n, np.full(n, 1 / n), size) for size in batches)
        again = np.vstack([_root_mean(np.tensordot(one, sums, 1)) for one in weights])
        ends = pd.DataFrame(again.reshape(n_bootstrap, -1)).quantile([0.025, 0.975]).to_numpy()
        several = (counts[own] > 0).sum(axis=0) > 1  # one profile has no spread to resample
        ends = np.where(several, ends.reshape(2, *again.shape[1:]), np.nan)
        least = np.where(several.any(axis=1, keepdims=True), share_least(again), np.nan)
        found.append([_root_mean(sums.sum(axis=0)), *ends, least])
    coords = {"station": pairs.stations, "part": [*pairs.zones, WHOLE], "smoothing": pairs.lengths}
    columns = zip(("rmse", "lower", "upper", "share_least"), np.swapaxes(found, 0, 1), strict=True)
    return xr.Dataset({name: ([*coords], values) for name, values in columns}, coords)


def budget(pairs: Pairs) -> dict[str, np.ndarray]:
    """Means over levels and profiles. The mismatch variance is what the stated ones leave."""
    rows, counts = pairs.rows, with_whole(pairs.sums(1.0))
    n = pairs.by_station(counts)

    def mean(values: pd.Series) -> np.ndarray:
        return pairs.by_station(with_whole(pairs.sums(values))) / n

    found = {"n_profiles": pairs.by_station((counts > 0) * 1), "n_pairs": n.astype(int)}
    with np.errstate(all="ignore"):
        found |= {
            "mean_difference": mean(rows.difference),
            "total_variance": mean(rows.difference**2),
        }
        for name in ("satellite", "ground"):
            stated = rows[f"{name}_uncertainty"]
            found[f"{name}_uncertainty"], found[f"{name}_variance"] = mean(stated), mean(stated**2)
            # A ratio of means, since clean air would swamp a mean of ratios.
            found[f"{name}_relative"] = mean(stated) / mean(rows[name].abs())
    left = found["total_variance"] - found["satellite_variance"] - found["ground_variance"]
    return found | {"mismatch_variance": left}


def with_whole(sums: np.ndarray) -> np.ndarray:
    """Adds the sum over zones, which are the last axis but one."""
    return np.concatenate([sums, sums.sum(axis=-2, keepdims=True)], axis=-2)


def share_least(values: np.ndarray) -> np.ndarray:
    """How often, along the first axis, each length has the least. Those that tie share it."""
    least = values == np.fmin.reduce(values, axis=-1, keepdims=True)
    shares = (least / least.sum(axis=-1, keepdims=True).clip(1)).sum(axis=0)
    return shares / shares.sum(axis=-1, keepdims=True).clip(1e-300)


def _root_mean(sums: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.sqrt(sums[..., 0, :, :] / sums[..., 1, :, :])
