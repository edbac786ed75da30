"""A fitted calibration: its predictions at stations, new sites and grids."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.data.grids.model_grids import as_model_grid
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.calibration import narrative, plots
from envbayes.models.calibration.graph.likelihood import Covariance
from envbayes.models.calibration.options import ALPHA, COVARIANCE, GAMMA
from envbayes.models.calibration.prediction import gridded, kriging, scoring
from envbayes.models.calibration.prediction.kriging import Kriging

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration  # noqa: F401

DRAWS = 100  # of the parameters, over which a prediction is mixed
LARGE_FOLDS = 5


class Calibrated(Fit["Calibration"]):
    """Predictions are of a reading, local noise included, in the readings' own units."""

    has_pointwise = False
    loo_obstacle = "a reading is easy to predict from its own site. Leave out sites with `backtest`"

    def predictions(self) -> xr.Dataset:
        """At every site and time of the table, blank and future rows included, and of the grid."""
        return self._predictions.copy()

    def predict(
        self, rows: Any, sites: Any = None, *, grid: Any = None, **columns: Any
    ) -> pd.DataFrame:
        """For new sites or times, given as the observations were, with no need of readings.

        A fitted site needs only its id. `grid` supplies the model output in place of columns.
        """
        table = self.model.new_rows(rows, sites, grid, columns)
        found = self.at(table, table["time"].to_numpy(), table["output"].to_numpy())
        return found.to_dataframe(["site", "time"])[
            table["listed"].to_numpy().T.ravel()
        ].reset_index()

    def predict_grid(
        self, grid: Any = None, times: Any = None, file: str | Path | None = None
    ) -> xr.Dataset:
        """At all of a grid's times, or at some. By default, on the part kept with the fit.

        With `file`, it is written there in chunks as CF NetCDF, and that is returned unloaded.
        """
        if grid is None and self.model.grid is None:
            raise InputError("grid: the fit has none. Give one, as from `read_model_grid`.")
        grid = as_model_grid(self.model.grid if grid is None else grid)
        wanted = grid.times if times is None else np.unique(pd.to_datetime(np.atleast_1d(times)))
        parts = gridded.stream(self, grid, wanted.astype("datetime64[s]"))
        if file is None:
            return xr.concat([*parts], "time", data_vars="minimal")
        gridded.write(parts, Path(file))
        return xr.open_dataset(file)

    def at(self, places: xr.Dataset, times: np.ndarray, outputs: np.ndarray) -> xr.Dataset:
        """From (output, time, place) values in their own units."""
        model, cells = self.model, ("time", "site")
        moments = self.moments(places, times, model.scaled(outputs, times, places["site"].values))
        found = kriging.summary(moments, model.options.transform)
        found |= {scoring.RAW: outputs[0]} if len(outputs) else {}
        distance = model.sites.nearest(places)
        each = {"distance": ("site", distance), "far": ("site", distance > model.sites.far)}
        coords = {"time": times, "site": places["site"].to_numpy()}
        return xr.Dataset({name: (cells, one) for name, one in found.items()} | each, coords)

    def moments(self, places: xr.Dataset, times: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        basis = self.model.basis(times)
        return kriging.mixture(one(places, times, outputs, basis) for one in self._krigings())

    def cross_validation(self) -> pd.DataFrame:
        """Each reading, predicted without its site, but with this fit's basis and covariances.

        That is quick, and a little flattering. `model.backtest` fits everything again.
        """
        return self._held_out.copy()

    def basis_scores(self) -> pd.DataFrame:
        """The cross-validation of each number of basis functions. Empty if they were given."""
        scores = self.model.prepared.get("scores")
        return pd.DataFrame() if scores is None else pd.DataFrame(scores.to_pandas())

    def plot(self) -> Figure:
        """Draw the main figure, which is that of `plot_map`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_map()

    def plot_bases(self) -> Chart:
        """Plot each temporal basis function.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.bases(self.model)

    def plot_map(self, time: Any = None, *, ax: Axes | None = None) -> Figure:
        """Map the prediction and its sd, the raw output, and a spline of the readings.

        Parameters
        ----------
        time
            One of the fit's times. By default, the one that the report shows.
        ax
            The axes on which to draw the prediction alone. By default, a new figure has all
            the panels.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the fit has no such time.
        """
        model, found = self.model, self._predictions
        time = np.datetime64(pd.Timestamp(model.map_time if time is None else time), "s")
        if time not in found.indexes["time"]:
            raise InputError(f"time: {time} is none of the fit's. Use predict_grid for others.")
        on_grid = self._has_grid and time in as_model_grid(model.grid).times
        field = self.predict_grid(times=time).isel(time=0) if on_grid else None
        return plots.maps(found.sel(time=time), model, field, ax)

    def plot_series(self, sites: Any = None) -> Chart:
        """Plot the end of each site's record, predicted without it, and the forecast.

        Parameters
        ----------
        sites
            One site's id, or several. By default, the three with the most readings.

        Returns
        -------
        matplotlib.figure.Figure
        """
        known = self._held_out.site.value_counts(sort=False).sort_values(
            ascending=False, kind="stable"
        )
        chosen = [*known.index[:3]] if sites is None else [*np.atleast_1d(sites)]
        if unknown := [one for one in chosen if one not in known]:
            raise InputError(
                f"sites: {listing(unknown)} has no readings. {suggest(unknown[0], known.index)}"
            )
        future = self._predictions.sel(time=self._predictions["time"] > self.model.times[-1])
        return plots.series(self._held_out, future, chosen)

    def plot_observed(self) -> Chart:
        """Plot the readings against the held-out predictions and the baselines.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.observed(self._held_out)

    def model_checks(self) -> list[Check]:
        return narrative.score_checks(scoring.scores(self._held_out))

    def headline(self) -> dict[str, Any]:
        return (
            scoring.scores(self._held_out)
            .loc[scoring.MODEL, ["rmse", "crps", "coverage_95"]]
            .to_dict()
        )

    def model_results(self) -> dict[str, Any]:
        model = self.model
        return {
            "n_sites": len(model.sites.ids),
            "n_times": len(model.times),
            "n_readings": int(model.readings.seen.sum()),
            "n_basis": len(model.basis.names) - 1,
            "estimates": self.parameters().drop(columns="prior", errors="ignore").to_dict("index"),
            "cross_validation": scoring.as_results(scoring.scores(self._held_out)),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        times, rows = (
            self._predictions["time"].to_numpy(),
            self._predictions.to_dataframe(["site", "time"]),
        )
        functions = pd.DataFrame(
            self.model.basis(times)[0], pd.Index(times, name="time"), self.model.basis.names
        )
        tables = {
            "predictions": rows.dropna(subset="mean"),
            "bases": functions,
            "basis_scores": self.basis_scores(),
        }
        tables["scores"] = scoring.scores(self._held_out)
        return {name: table.reset_index() for name, table in tables.items() if len(table)}

    def write_more(self, folder: Path) -> None:
        if self._has_grid:
            self.predict_grid(file=folder / "prediction.nc").close()

    def build_report(self) -> Report:
        return narrative.report(self)

    @property
    def _has_grid(self) -> bool:
        return self.model.grid is not None and not gridded.obstacle(
            self, as_model_grid(self.model.grid)
        )

    @cached_property
    def _predictions(self) -> xr.Dataset:
        table = self.model.table
        found = self.at(table, table["time"].to_numpy(), table["output"].to_numpy())
        return found.assign(observed=table["value"].reset_coords(drop=True))

    @cached_property
    def _held_out(self) -> pd.DataFrame:
        model, parts = self.model, []
        count = None if len(model.sites.ids) <= scoring.SINGLY else LARGE_FOLDS
        folds, basis = (
            scoring.assign_folds(model.sites, count, self.sampler.seed),
            model.basis(model.times),
        )
        for fold in np.unique(folds):
            out = folds == fold
            given = model.sites.table.isel(site=out), model.times, model.outputs[..., out], basis
            # A term that only the absent sites inform keeps its fitted coefficient.
            rest = model.readings_of(~out)
            flat = rest.design.reshape(len(rest.design), -1)
            lacking = np.linalg.matrix_rank(
                flat / np.linalg.norm(flat, axis=1)[:, None].clip(1e-300)
            ) < len(flat)
            fixed = self._typical((GAMMA, ALPHA)) if lacking else None
            moments = Kriging(model, rest, self._typical(COVARIANCE), fixed)(*given)
            parts.append(scoring.held_out(model, out, moments))
        return pd.concat(parts, ignore_index=True)

    @abstractmethod
    def _typical(self, names: tuple[str, ...]) -> np.ndarray:
        """One value of each of these parameters, end to end."""

    @abstractmethod
    def _krigings(self) -> Iterator[Kriging]: ...


class CalibrationFit(Calibrated):
    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """New transformed readings, from new fields. By default it keeps about 100 draws."""
        readings, rng, chains = self.model.readings, self.rng(2), self.sampler.chains
        thin = thin or max(chains * self.sampler.draws // DRAWS, 1)
        idata, found = self._thinned(thin), []
        at = self._draw_numbers(thin)
        for vector, coefficients in zip(
            self._joined(COVARIANCE)[at], self._joined((GAMMA, ALPHA))[at], strict=True
        ):
            covariance, zeros = Covariance(readings, vector), np.zeros(readings.y.shape[1])
            fields = [
                rng.multivariate_normal(zeros, covariance.field_covariance(i))
                for i in range(readings.basis.shape[1])
            ]
            noise = rng.multivariate_normal(
                zeros, covariance.residual_covariance(), len(readings.y)
            )
            mean = np.tensordot(coefficients, readings.design, 1) + readings.basis @ fields
            found.append((mean + noise)[readings.seen])
        return attach(idata, "posterior_predictive", "value", found, {"reading": None})

    def _joined(self, names: tuple[str, ...]) -> np.ndarray:
        size, parts = self.sampler.chains * self.sampler.draws, []
        for name in names:
            draws = self.draws(name) if name in self.model.priors else np.zeros(size)
            parts.append(np.broadcast_to(draws.reshape(size, -1), (size, self.model.size_of(name))))
        return np.hstack(parts).astype(float)

    def _typical(self, names: tuple[str, ...]) -> np.ndarray:
        return np.median(self._joined(names), axis=0)

    def _krigings(self) -> Iterator[Kriging]:
        vectors, coefficients = self._joined(COVARIANCE), self._joined((GAMMA, ALPHA))
        for draw in np.unique(np.linspace(0, len(vectors) - 1, DRAWS).astype(int)):
            yield Kriging(self.model, self.model.readings, vectors[draw], coefficients[draw])
