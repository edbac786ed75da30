"""Hierarchical analog forecasting of counts (McDermott, Wikle and Millspaugh)."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.counts import as_counts
from envbayes.data.embedding import embed, squared_distances
from envbayes.data.errors import InputError, Problems, listing
from envbayes.data.grids import as_grid
from envbayes.data.months import month_label, month_number
from envbayes.data.nmf import offset_nmf
from envbayes.inference.model import Model
from envbayes.inference.priors import Prior, PriorOrConstant
from envbayes.inference.support import Support, log_density, prior_grid
from envbayes.models.analog import graph, steps
from envbayes.models.analog.forcing import Forcing
from envbayes.models.analog.options import (
    COUNTS_PER_COEFFICIENT,
    PAPER_MOST_ANALOGS,
    PAPER_N_BASIS,
    PAPER_N_EOFS,
    PARAMETERS,
    AnalogOptions,
    AnalogSources,
)
from envbayes.models.analog.process import Neighbours
from envbayes.models.analog.results import AnalogFit
from envbayes.models.analog.simulate import write_example

FEWEST_YEARS = 4


class AnalogForecast(Model[AnalogOptions, AnalogFit]):
    """Forecasts a year's counts from the years whose climate followed a similar course.

    Parameters
    ----------
    counts
        A long table with `site`, `time` and `count` (and `lon` and `lat`, for maps), a wide table
        of sites and years, or what `envbayes.read_counts` returns. NaN means not surveyed.
    forcing
        A monthly (time, lat, lon) field, such as `envbayes.read_grid` returns.
    priors
        A `Prior` or a constant for any of `n_lags`, `n_analogs`, `bandwidth` and
        `process_variance`.
    **options
        `target`, `survey_month`, `lead`, `hindcast`, `variant`, `n_basis`, `n_eofs`, `distance`,
        `base_period` and `method`. `envbayes init analog` explains each.
    """

    name = "analog"
    title = "Analog forecast"
    parameters = PARAMETERS
    sources_class = AnalogSources
    options_class = AnalogOptions
    fit_class = AnalogFit

    def __init__(
        self,
        counts: pd.DataFrame | xr.DataArray,
        forcing: xr.DataArray | xr.Dataset,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        problems = Problems()
        with problems.gather():
            super().__init__(priors, options)
        with problems.gather():
            self.counts = as_counts(counts)
        with problems.gather():
            field = as_grid(forcing, "forcing")
        problems.raise_any()
        self.data = {"counts": self.counts, "forcing": field}

        self.target, self.training = self._split()
        self.years = self.training.time.to_numpy()
        origins = self.origins([*self.years, self.target])
        self.forcing = Forcing(field, int(origins.max()), self.options.base_period)
        self.notes += self.forcing.notes

        self.grids: dict[str, np.ndarray] = {}
        with problems.gather():
            self.n_basis = self._count_basis()
        with problems.gather():
            reason = (
                f"With {len(self.years)} training years, each has {len(self.years) - 1} others."
            )
            self._add_grid("n_analogs", Support(1, len(self.years) - 1, whole=True), reason)
        with problems.gather():
            fewest = 3 if self.options.distance == "procrustes" else 1
            self._add_grid("n_lags", Support(fewest, whole=True), "A shape needs three points.")
            self.forcing.require(origins, self.grids["n_lags"][-1])
            self.forcing.check_base_period()
            self.n_eofs = self._count_eofs()
        problems.raise_any()

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    @property
    def yearly_total(self) -> float:
        """The median over the training years of the count at all sites."""
        return float(self.training.sum("site").median())

    def origins(self, years: Sequence[int] | np.ndarray) -> np.ndarray:
        """The last month of forcing that the forecast of each year may use."""
        return month_number(np.asarray(years), self.options.survey_month) - self.options.lead

    def trajectories(self, years: Sequence[int] | np.ndarray, n_lags: int) -> np.ndarray:
        """The EOF scores (year, lag, mode) that lead up to each year's origin."""
        origins = self.origins(years)
        self.forcing.require(origins, n_lags)
        return embed(self.prepared.scores.to_numpy(), origins - self.forcing.months[0], n_lags)

    def distances(self, year: int) -> np.ndarray:
        """Squared distances (lag count, 1, training year) from a year outside the training set."""
        return self._raw_distances([year]) / self._training_distances[1]

    @cached_property
    def neighbours(self) -> Neighbours:
        """The nearest other training years of each training year."""
        distances, scale = self._training_distances
        return self.nearest(np.where(np.eye(len(self.years)), np.inf, distances / scale))

    def nearest(self, distances: np.ndarray) -> Neighbours:
        first_lag, most = int(self.grids["n_lags"][0]), int(self.grids["n_analogs"][-1])
        return Neighbours.nearest(distances, first_lag, most)

    def default_priors(self) -> dict[str, PriorOrConstant]:
        most = min(PAPER_MOST_ANALOGS, len(self.years) - 1)
        return super().default_priors() | {
            "n_analogs": Prior("DiscreteUniform", lower=1, upper=most)
        }

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 250} if self.options.method == "hmc" else {"draws": 5000}

    def prepare(self) -> xr.Dataset:
        eofs = self.forcing.reduce(self.n_eofs, area_weights=self.options.variant != "published")
        factors = offset_nmf(self.training.to_numpy(), self.n_basis)
        return eofs.assign(
            basis=(("site", "component"), factors.basis),
            offset=("site", factors.offset),
            nmf_coefficients=(("time", "component"), factors.coefficients),
        ).assign_coords(
            site=self.training.site.to_numpy(),
            time=self.years,
            component=np.arange(1, self.n_basis + 1),
        )

    def build_graph(self) -> pm.Model:
        return graph.build(self.training, self.prepared, self.neighbours, self.priors, self.grids)

    def steps(self) -> list[Any]:
        survey = steps.survey_of(self.training, self.prepared)
        return steps.assign(self.graph, survey, self.neighbours, self.grids, self.options.method)

    def starts(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        """Scattered about the factorisation, wherever the priors allow."""
        fitted = self.prepared.nmf_coefficients.to_numpy()
        small = 0.01 * fitted.mean()
        variance = fitted.var(axis=0).mean() + small**2
        starts = {"coefficients": (fitted + small) * rng.lognormal(0, 0.1, (chains, *fitted.shape))}
        candidates = self.grids | {
            "bandwidth": rng.lognormal(np.log(0.05), 1, 100),
            "process_variance": rng.lognormal(np.log(variance), 1, 100),
        }
        for name, values in candidates.items():
            if self.graph[name] in self.graph.free_RVs:
                allowed = values[np.isfinite(log_density(self.priors[name], values))]
                if len(allowed):
                    starts[name] = rng.choice(allowed, chains)
        return [{name: values[n] for name, values in starts.items()} for n in range(chains)]

    @cached_property
    def _training_distances(self) -> tuple[np.ndarray, np.ndarray | float]:
        """Squared distances between training years, and the scale to divide them by.

        Procrustes distances are at most 1. Euclidean ones are scaled to a mean of 1, so that the
        bandwidth's prior does not depend on the forcing's units.
        """
        distances = self._raw_distances(self.years)
        if self.options.distance == "procrustes":
            return distances, 1.0
        n = len(self.years)
        return distances, distances.sum(axis=(1, 2), keepdims=True) / (n * (n - 1))

    def _raw_distances(self, years: Sequence[int] | np.ndarray) -> np.ndarray:
        lags = self.grids["n_lags"]
        targets, candidates = (self.trajectories(which, lags[-1]) for which in (years, self.years))
        return squared_distances(targets, candidates, lags, self.options.distance)

    def _split(self) -> tuple[int, xr.DataArray]:
        """The target year, and the counts that its prediction may learn from."""
        options, surveyed = self.options, self.counts.dropna("time", how="all")
        if options.hindcast and options.target is None:
            raise InputError("options.hindcast: needs `target`, the year to leave out. Set it.")
        gap = max(1, -(-options.lead // 12))  # years since the last survey before the origin
        target = options.target or int(surveyed.time[-1]) + gap
        allowed = surveyed.time != target if options.hindcast else surveyed.time <= target - gap
        training = surveyed.isel(time=allowed).dropna("site", how="all")
        years = training.time.to_numpy()
        if len(years) < FEWEST_YEARS:
            origin = month_label(int(self.origins([target])[0]))
            raise InputError(
                f"counts: {len(years)} years are there to learn from for {target} (origin "
                f"{origin}), but at least {FEWEST_YEARS} are needed. Choose a later `target`, "
                "set `hindcast`, or add years."
            )
        if not training.sum() > 0:
            raise InputError("counts: are zero in every training year. Check the `count` column.")
        if empty := sorted(set(range(years[0], years[-1])) - {*years, target}):
            self.notes.append(f"Years with no counts are not used as analogs: {listing(empty)}.")
        if len(new := np.setdiff1d(self.counts.site, training.site)):
            self.notes.append(
                f"Sites with no count in the training years get no forecast: {listing(new)}."
            )
        return target, training

    def _count_basis(self) -> int:
        n_sites, n_years = self.training.shape
        most = min(n_years - 1, n_sites)  # the offset takes one year's freedom
        if self.options.n_basis is None:
            supported = min(n_sites // 2, int(self.yearly_total // COUNTS_PER_COEFFICIENT))
            return min(PAPER_N_BASIS, most, max(supported, 1))
        if self.options.n_basis > most:
            raise InputError(
                f"options.n_basis: is {self.options.n_basis}, but {n_years} training years at "
                f"{n_sites:,} sites allow at most {most} basis vectors. Lower it, or leave it out."
            )
        return self.options.n_basis

    def _count_eofs(self) -> int:
        cells, months = int(self.forcing.cells.sum()), int(self.forcing.training.sum())
        most = min(cells, months - 1)
        if (self.options.n_eofs or 0) > most:
            raise InputError(
                f"options.n_eofs: is {self.options.n_eofs}, but {cells:,} cells over {months:,} "
                f"months allow at most {most:,}. Lower it, or leave it out."
            )
        return self.options.n_eofs or min(PAPER_N_EOFS, most)

    def _add_grid(self, name: str, support: Support, reason: str) -> None:
        try:
            self.grids[name], cut = prior_grid(self.priors[name], support)
        except InputError as error:
            raise InputError(f"priors.{name}: {error} {reason}") from None
        if cut > 1e-4:
            self.notes.append(
                f"The prior on {name} was cut to {support}, which removed {cut:.2%} of it."
            )
