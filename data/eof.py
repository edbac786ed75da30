"""Empirical orthogonal functions of a gridded field."""

import numpy as np
import xarray as xr


def area_weight(lat: xr.DataArray) -> xr.DataArray:
    """The factor that makes a cell's squared values count by its area."""
    return lat.copy(data=np.sqrt(np.cos(np.deg2rad(lat.to_numpy())).clip(0)))


def fit_eofs(anomalies: xr.DataArray, n_modes: int, *, area_weights: bool = True) -> xr.Dataset:
    """The leading EOFs of a (time, lat, lon) field of anomalies.

    Cells that are always missing are left out, and other gaps count as zero anomaly. The result
    holds `pattern`, `explained_variance` (as shares), and what `project` needs.
    """
    import xeofs  # takes a second, which a loaded fit need not pay

    weight = area_weight(anomalies.lat) ** int(area_weights)
    filled = anomalies.fillna(0).where(anomalies.notnull().any("time"))
    centre = filled.mean("time")
    cells = centre.notnull().to_numpy()
    matrix = xr.DataArray((filled * weight).to_numpy()[:, cells], dims=("time", "cell"))
    matrix = matrix.assign_coords(time=anomalies.time, cell=np.arange(cells.sum()))
    # The exact solver keeps the result free of random numbers.
    eof = xeofs.single.EOF(n_modes=n_modes, solver="full").fit(matrix, dim="time")
    pattern = centre.expand_dims(mode=np.arange(1, n_modes + 1)).copy()
    pattern.values[:, cells] = eof.components().transpose("mode", "cell")
    return xr.Dataset(
        {
            "pattern": pattern,
            "explained_variance": eof.explained_variance_ratio(),
            "centre": centre,
            "weight": weight,
        }
    ).drop_attrs()


def project(anomalies: xr.DataArray, eofs: xr.Dataset) -> xr.DataArray:
    """Each time's coefficients on the EOFs. No time's result depends on another time."""
    patterns = (eofs.pattern * eofs.weight).fillna(0).to_numpy().reshape(eofs.sizes["mode"], -1)
    centre = eofs.centre.fillna(0).to_numpy()
    # One product for each time, so that not even rounding depends on the series' length.
    scores = [patterns @ (np.nan_to_num(one) - centre).ravel() for one in anomalies.to_numpy()]
    return xr.DataArray(np.array(scores), {"time": anomalies.time, "mode": eofs.mode})
