"""A fitted model of the differences: the mismatch, the bias, and which length is the best."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.colocation import narrative, plots
from envbayes.models.colocation.data.pairs import WHOLE
from envbayes.models.colocation.data.rmse import share_least, with_whole
from envbayes.models.colocation.options import BIAS, DIMS, EFFECT, MISMATCH, SCALE
from envbayes.models.colocation.prediction import pointwise
from envbayes.models.colocation.results.result import CELL, ColocationResult, nested

MAX_OUTSIDE = 0.25


class ColocationFit(ColocationResult):
    """The posterior, beside the paper's statistics."""

    def mismatch(self) -> pd.DataFrame:
        """The mismatch variance, and the probability that each length has the least.

        `model_rmse` adds the bias and both instruments' errors, and `probability_best` is the
        probability that a length has the least of that.
        """
        return self._mismatch.reset_index()

    def bias(self) -> pd.DataFrame:
        """Satellite less ground, for each station and zone."""
        pairs = self.model.pairs
        cells = pd.MultiIndex.from_product([pairs.stations, pairs.zones], names=CELL)
        draws = self._shaped(BIAS)
        table = describe_draws(draws.reshape(len(draws), -1), cells).set_axis(cells)
        return table[cells.isin(self._table.index.droplevel("smoothing"))].reset_index()

    def best(self) -> pd.DataFrame:
        """The length with the least RMSE, then the model's two choices with their probabilities."""
        table, found = self.mismatch(), super().best()
        for name in ("best", "least_mismatch"):
            column = f"probability_{name}"
            rows = table.loc[table.groupby(CELL)[column].idxmax(), [*CELL, "smoothing", column]]
            found = found.merge(rows.rename(columns={"smoothing": f"model_{name}"}), on=CELL)
        return found

    def plot_mismatch(self) -> Chart:
        table = self.mismatch().query(f"zone != {WHOLE!r}")
        table[["mean", "lower", "upper"]] **= 0.5
        return plots.by_length(table, "mean", self._axis("Mismatch sd"))

    def plot_best(self) -> Chart:
        return plots.probabilities(self.mismatch())

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Replicates of each profile's RMSE at each length."""
        rng, axes = self.rng(), self.idata["observed_data"].indexes
        values = [pointwise.replicate(self.model, one, rng) for one in self._each(thin)]
        return attach(self._thinned(thin), "posterior_predictive", pointwise.OBSERVED, values, axes)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Of each whole profile, with its own effects integrated out, so LOO predicts a new one."""
        values = [
            *map(pointwise.Marginal(self.model, self.draws(EFFECT), self.rng()), self._each(thin))
        ]
        axes = {"overpass": self.model.pairs.names()}
        return attach(self._thinned(thin), "log_likelihood", "profile", values, axes)

    def loo_draws(self) -> int:
        return 400

    def loo_conditions(self) -> dict[str, np.ndarray]:
        return super().loo_conditions() | {"zones": self.model.bands.count}

    def model_checks(self) -> list[Check]:
        detail = f"The model's interval misses the resampled one for {self._outside:.0%} of RMSEs."
        advice = "The model does not describe these differences well. Rely on the RMSE itself."
        agreement = Check("agreement", self._outside <= MAX_OUTSIDE, detail, advice)
        return [*super().model_checks(), agreement]

    def headline(self) -> dict[str, Any]:
        best = self._whole(self.best())[: plots.MAX_STATIONS]
        return {f"model_best[{one.station}]": one.model_best for one in best.itertuples()}

    def model_results(self) -> dict[str, Any]:
        table, best, by_length = self.mismatch(), self.best(), ["station", "smoothing"]
        whole, zones, found = self._whole(table), table[table.zone != WHOLE], {}
        for name in ("mean", "probability_best", "probability_least_mismatch"):
            key = MISMATCH if name == "mean" else name
            found[key] = nested(whole, by_length, name)
            found[f"{key}_by_zone"] = nested(zones, [*CELL, "smoothing"], name)
        for name in ("model_best", "model_least_mismatch"):
            found[name] = nested(self._whole(best), ["station"], name)
        found[BIAS] = nested(self.bias(), CELL, "mean")
        if SCALE in self.model.priors:
            found[SCALE] = self.parameters().loc[SCALE].drop("prior").to_dict()
        return super().model_results() | found

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"mismatch": self.mismatch(), "bias": self.bias()}

    def build_report(self) -> Report:
        return narrative.posterior(self)

    @cached_property
    def _mismatch(self) -> pd.DataFrame:
        pairs, mismatch = self.model.pairs, self.draws(MISMATCH)
        n, satellite, ground = (
            pairs.by_station(pairs.sums(one))
            for one in (1.0, pairs.rows.satellite_uncertainty**2, pairs.rows.ground_uncertainty**2)
        )
        scale = self.draws(SCALE)[:, None, None, None] if SCALE in self.model.priors else 1
        total = n * (mismatch + self._shaped(BIAS)[..., None] ** 2) + scale**2 * satellite + ground
        with np.errstate(invalid="ignore"):
            mismatch, total = (with_whole(one) / with_whole(n) for one in (n * mismatch, total))
        flat = mismatch.reshape(len(total), -1)
        columns = dict(describe_draws(flat, [*map(str, range(flat.shape[1]))]))
        lower, upper = np.quantile(np.sqrt(total), [0.025, 0.975], axis=0)
        columns |= {
            "probability_least_mismatch": share_least(mismatch),
            "model_rmse": np.sqrt(total).mean(axis=0),
            "model_rmse_lower": lower,
            "model_rmse_upper": upper,
            "probability_best": share_least(total),
        }
        return pairs.table(columns).loc[self._table.index]

    @cached_property
    def _outside(self) -> float:
        table, model = self._table.fillna({"lower": 0, "upper": np.inf}), self._mismatch
        apart = (table.lower > model.model_rmse_upper) | (table.upper < model.model_rmse_lower)
        return float(apart.mean())

    def _shaped(self, name: str) -> np.ndarray:
        """`draws`, with a fixed vector given its elements."""
        draws, (n_stations, n_zones, n_lengths) = self.draws(name), self.model.pairs.shape
        sizes = {"station": n_stations, "zone": n_zones, "gap": n_lengths - 1}
        shape = [sizes[dim] for dim in DIMS.get(name, ())]
        return draws if draws.ndim > 1 else np.multiply.outer(draws, np.ones(shape))

    def _each(self, thin: int | None) -> Iterator[dict[str, np.ndarray]]:
        draws = {name: self._shaped(name) for name in [*self.model.priors, EFFECT]}
        return ({name: one[n] for name, one in draws.items()} for n in self._draw_numbers(thin))
