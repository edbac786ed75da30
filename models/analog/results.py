"""A fitted analog model: forecasts, their scores, and the analogs behind them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.errors import InputError, log
from envbayes.data.months import month_label
from envbayes.inference.baselines import BASELINES, HINDCAST_BASELINES, Baseline
from envbayes.inference.checks import Check
from envbayes.inference.dispersion import Dispersion
from envbayes.inference.fit import Fit
from envbayes.inference.sampling import Sampler
from envbayes.inference.scores import Prediction
from envbayes.inference.story import Chart, Story
from envbayes.models.analog import narrative, plots
from envbayes.models.analog.options import COUNTS_PER_COEFFICIENT
from envbayes.models.analog.prediction import Intensity, calibrate, held_out_years
from envbayes.models.analog.process import Neighbours, draw_coefficients

if TYPE_CHECKING:
    from envbayes.models.analog.model import AnalogForecast

CALIBRATION, FORECAST, BASELINE = range(3)  # separate streams of random numbers


class AnalogFit(Fit["AnalogForecast"]):
    """Methods that take a `year` default to the model's target.

    A later year is forecast from the same posterior, with the forcing up to its own origin. An
    earlier one would leak into its own forecast, so the model is fitted again with it as target.
    """

    def __init__(self, model: AnalogForecast, idata: xr.DataTree, sampler: Sampler) -> None:
        super().__init__(model, idata, sampler)
        self._refits: dict[int, AnalogFit] = {}
        self._predictions: dict[int, Prediction] = {}
        self._scores: dict[int, pd.DataFrame] = {}

    def forecast(self, year: int | None = None) -> pd.DataFrame:
        """Each site's mean, 95% interval and (if surveyed) observed count."""
        fit, year = self.fit_for(year)
        prediction, sites = fit._predict(year), self.model.counts.site.to_numpy()
        lower, upper = prediction.interval
        columns = {"mean": prediction.mean, "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, fit.model.training.site.to_numpy()).reindex(sites)
        table["observed"] = self.model.counts.reindex(time=[year]).to_numpy()[:, 0]
        table.insert(0, "time", year)
        return table.rename_axis("site").reset_index()

    def forecast_draws(self, year: int | None = None) -> xr.DataArray:
        """Draws (site, sample) of the counts. They are calibrated site by site, not as sums."""
        fit, year = self.fit_for(year)
        coords = fit.model.training.site.coords
        draws = xr.DataArray(fit._predict(year).draws.copy(), coords, ("site", "sample"), "count")
        return draws.assign_coords(time=year)

    def scores(self, year: int | None = None) -> pd.DataFrame:
        """MSPE, correlation, CRPS and coverage of the model and each baseline."""
        fit, year = self.fit_for(year)
        observed, training = fit.observed(year), fit.model.training
        if np.isnan(observed).all():
            raise InputError(f"there are no counts for {year} to score. Choose a surveyed year.")
        if year not in fit._scores:
            rows = {"analog": fit._predict(year).scores(observed)}
            held_out = fit.idata["calibration"].time.to_numpy()
            for name, baseline in fit.baselines.items():
                if rival := baseline.predict(training, year, held_out, fit.rng(BASELINE, year)):
                    rows[name] = rival.scores(observed)
            fit._scores[year] = pd.DataFrame(rows).T.rename_axis("forecast")
        return fit._scores[year].copy()

    def analogs(self, year: int | None = None) -> pd.DataFrame:
        """Each training year's weight, chance of being an analog, and distance; heaviest first."""
        fit, year = self.fit_for(year)
        distances = fit.model.distances(year)
        weights = fit._weights(fit.model.nearest(distances), 0)
        lags = fit.draws("n_lags").astype(int) - fit.model.grids["n_lags"][0]
        ranks = distances[:, 0].argsort(kind="stable").argsort()[lags]
        lower, upper = np.quantile(weights, [0.025, 0.975], axis=0)
        table = pd.DataFrame(
            {
                "year": fit.model.years,
                "weight": weights.mean(axis=0),
                "lower": lower,
                "upper": upper,
                "probability": (ranks < fit.draws("n_analogs")[:, None]).mean(axis=0),
                "distance": np.sqrt(distances[lags, 0]).mean(axis=0),
            }
        )
        return table.sort_values(["weight", "distance"], ascending=[False, True], ignore_index=True)

    def plot_maps(self, year: int | None = None) -> Chart:
        """Observed counts beside the forecast's mean, lower and upper bound."""
        return plots.maps(self.forecast(year), self.model.counts)

    def plot_analogs(self, year: int | None = None) -> Chart:
        """The weight of each training year, over that year's mean count."""
        fit, year = self.fit_for(year)
        return plots.analogs(fit.analogs(year), fit.forecast(year), fit.model.training)

    def plot_trajectories(self, year: int | None = None) -> Chart:
        """The forcing's path up to the origin, beside those of the three heaviest analogs."""
        fit, year = self.fit_for(year)
        heaviest = fit.analogs(year).head(3)
        n_lags = int(np.bincount(fit.draws("n_lags").astype(int)).argmax())
        paths = fit.model.trajectories([year, *heaviest.year], n_lags)
        return plots.trajectories(paths, year, heaviest, fit.model.options.distance)

    def fit_for(self, year: int | None) -> tuple[AnalogFit, int]:
        """A fit that can predict `year` without having seen it."""
        model = self.model
        if year is None or year == model.target:
            return self, model.target
        if not isinstance(year, int | np.integer):
            raise InputError(f"{year!r} is not a year. Give a whole number, such as 2009.")
        if year > model.target and not model.options.hindcast:
            return self, int(year)
        if year not in self._refits:
            other = model.with_options(target=year)
            log.warning("This fit is for %d. Fitting again with target=%d.", model.target, year)
            self._refits[year] = other.fit(progressbar=False, **self.sampler.model_dump())
        return self._refits[year], int(year)

    def observed(self, year: int) -> np.ndarray:
        """A year's counts at the sites that have a forecast."""
        sites = self.model.training.site.to_numpy()
        return self.model.counts.reindex(site=sites, time=[year]).to_numpy()[:, 0]

    @property
    def baselines(self) -> dict[str, Baseline]:
        return HINDCAST_BASELINES if self.model.options.hindcast else BASELINES

    @property
    def dispersion(self) -> Dispersion:
        if self.model.options.variant == "published":
            return Dispersion()
        return Dispersion(*(float(self.idata["calibration"][key]) for key in Dispersion._fields))

    def held_out_errors(self) -> dict[str, float]:
        """The MSPE over training years left out in turn, and that of the other years' mean."""
        mean, training = self.idata["calibration"]["held_out_mean"], self.model.training
        rival = HINDCAST_BASELINES["other_years_mean"]
        means = np.array([rival.mean(training, year) for year in mean.time.to_numpy()]).T
        observed = training.sel(time=mean.time).where(mean.notnull())
        return {
            "mspe": float(((observed - mean) ** 2).mean()),
            "other_years_mean_mspe": float(((observed - means) ** 2).mean()),
        }

    def finish(self, progressbar: bool) -> None:
        model = self.model
        weights = {
            int(year): self._weights(model.neighbours, int(np.searchsorted(model.years, year)))
            for year in held_out_years(model.years, model.target)
        }
        sd = np.sqrt(self.draws("process_variance"))
        n_basis = model.prepared.sizes["component"]
        rng = self.rng(CALIBRATION)
        calibration = calibrate(model.training, n_basis, weights, sd, rng, progressbar)
        self.idata["calibration"] = calibration
        site, year = np.nonzero(model.training.notnull().to_numpy())
        self.idata["observed_data"].coords.update(
            {
                "site": ("observation", model.training.site.to_numpy()[site]),
                "year": ("observation", model.years[year]),
            }
        )

    def model_checks(self) -> list[Check]:
        rate = float(self.idata["sample_stats"]["acceptance"].mean("draw").min())
        detail = f"The coefficients accepted {rate:.0%} of moves; it should be at least 25%."
        each = self.model.yearly_total / self.model.prepared.sizes["component"]
        return [
            Check("acceptance", rate >= 0.25, detail, "Raise `tune`, or lower `n_basis`."),
            Check(
                "information",
                each >= COUNTS_PER_COEFFICIENT,
                f"A typical year has a total count of {each:,.1f} for each basis vector; it should "
                f"be at least {COUNTS_PER_COEFFICIENT}.",
                "With so few, process_variance can collapse towards zero. Lower `n_basis`, or give "
                "it a prior that stays away from zero.",
            ),
        ]

    def model_results(self) -> dict[str, Any]:
        model = self.model
        results: dict[str, Any] = {
            "target": model.target,
            "origin": month_label(int(model.origins([model.target])[0])),
            "variant": model.options.variant,
            "hindcast": model.options.hindcast,
            "method": model.options.method,
            "n_sites": model.training.sizes["site"],
            "n_training_years": len(model.years),
            "n_basis": model.prepared.sizes["component"],
            "n_eofs": model.prepared.sizes["mode"],
            "dispersion": self.dispersion._asdict(),
            "held_out": self.held_out_errors(),
        }
        if n_scored := int(np.isfinite(self.observed(model.target)).sum()):
            scores = self.scores().T.to_dict()
            results |= {"n_scored": n_scored, **scores.pop("analog"), "baselines": scores}
        return results

    def tables(self) -> dict[str, pd.DataFrame]:
        whole = dict.fromkeys(("lower", "upper", "observed"), "Int64")
        return {"forecast": self.forecast().astype(whole), "analogs": self.analogs()}

    def model_story(self) -> Story:
        return narrative.tell(self)

    def headline(self) -> dict[str, float]:
        results = self.model_results()
        keys = ("target", "mspe", "correlation", "crps", "coverage_95")
        return {key: results[key] for key in keys if key in results}

    def loo_conditions(self) -> dict[str, np.ndarray]:
        # The basis is fitted to the counts, so LOO would always favour the larger one.
        return super().loo_conditions() | {"basis": self.model.prepared.basis.to_numpy()}

    def _weights(self, neighbours: Neighbours, row: int) -> np.ndarray:
        draws = (self.draws(name) for name in ("n_lags", "n_analogs", "bandwidth"))
        return neighbours.weights(row, len(self.model.years), *draws)

    def _predict(self, year: int) -> Prediction:
        if year not in self._predictions:
            model, rng = self.model, self.rng(FORECAST, year)
            weights = self._weights(model.nearest(model.distances(year)), 0)
            mean = np.einsum("dt,dtj->dj", weights, self.draws("coefficients"))
            basis, offset = model.prepared.basis.to_numpy(), model.prepared.offset.to_numpy()
            intensity = Intensity(basis, offset, mean, mean)
            if model.options.variant != "published":
                sd = np.sqrt(self.draws("process_variance"))[:, None]
                intensity = intensity._replace(coefficients=draw_coefficients(mean, sd, rng))
                intensity = intensity.narrowed(float(self.idata["calibration"]["noise_share"]))
            self._predictions[year] = intensity.counts(self.dispersion, rng)
        return self._predictions[year]
