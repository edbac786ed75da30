"""The memory variant, as a PyMC graph. docs/analog.md has the same equations.

    coefficients[t] ~ Normal(0, 1)
    anomaly[t]      = blended[t] + (sd[t] * coefficients[t]) @ patterns
    counts[t, i]    ~ family(mean[t, i] * exp(anomaly[t, zone[i]]), size[t, i])

`mean` and `size` come from the sites' states (sites.py). `blended` and `sd` come from the regional
filters (regions.py) and the analogs (blend.py). All depend only on earlier counts, so `counts` is
one distribution of the whole survey, whose density is a product over the counts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from pytensor.tensor import TensorVariable

from envbayes.inference.core.priors import Prior, PriorOrConstant, add_parameter
from envbayes.inference.core.support import log_density
from envbayes.models.analog.data.candidates import course_neighbours
from envbayes.models.analog.data.memory import MemoryData
from envbayes.models.analog.data.panel import Panel, Period
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph import blend, regions, sites
from envbayes.models.analog.graph.analogs import picked_row
from envbayes.models.analog.graph.forward import picked, simulate_counts
from envbayes.models.analog.options import PARAMETERS

BOUNDED = "DiscreteUniform", "Categorical"
CORE_SHAPES = {"effects": "(covariate)", "coefficients": "(time,component)"}


def build_graph(
    data: MemoryData, panel: Panel, forcing: Neighbours, priors: Mapping[str, PriorOrConstant]
) -> pm.Model:
    """Build the graph, given each period's nearest candidates in the `forcing`."""
    observed = panel.counts[panel.observations].astype(np.int64)
    coords: dict[str, Any] = {
        "time": data.split.timeline.labels(data.periods),
        "component": np.arange(1, len(panel.patterns) + 1),
        "observation": np.arange(len(observed)),
    }
    if data.covariates and "effects" in priors:
        coords["covariate"] = data.covariates.names
    with pm.Model(coords=coords, model=None) as model:
        params = {
            name: _add_parameter(name, prior, data.grids.get(name))
            for name, prior in priors.items()
        }
        params["coefficients"] = pm.Normal("coefficients", dims=("time", "component"))

        survey = Survey(panel, forcing, list(params), data.grids)
        shapes = ",".join(CORE_SHAPES.get(name, "()") for name in params)
        pm.CustomDist(
            "counts",
            *params.values(),
            logp=survey.logp,
            random=survey.random,
            signature=f"{shapes}->({len(observed)})",
            dtype="int64",
            observed=observed,
            dims="observation",
        )
    return model


def _add_parameter(name: str, prior: PriorOrConstant, grid: np.ndarray | None) -> TensorVariable:
    """A whole number whose prior reaches beyond its grid gets that prior's part on the grid."""
    if grid is None or not isinstance(prior, Prior):
        return add_parameter(name, prior, grid, PARAMETERS[name].dims)
    probabilities = np.zeros(grid[-1] + 1)
    probabilities[grid] = np.exp(log_density(prior, grid))
    if probabilities.sum() > 1 - 1e-6 and prior.distribution in BOUNDED:
        return add_parameter(name, prior)
    return pm.Categorical(name, probabilities / probabilities.sum())


@dataclass(frozen=True, eq=False)
class Survey:
    """The distribution of a survey's counts, given the variables with these `names`."""

    panel: Panel
    forcing: Neighbours
    names: Sequence[str]
    grids: Mapping[str, np.ndarray]

    def logp(self, value: TensorVariable, *variables: TensorVariable) -> TensorVariable:
        """The log density of each count, given the earlier periods and its period's shock."""
        panel, params = self.panel, dict(zip(self.names, variables, strict=True))
        region_params = picked(regions.RegionParams, params)
        counts = pt.zeros(panel.counts.shape)[panel.observations].set(value)
        mean, size, memory, remembered = self._filter(counts, params)

        tables = self._candidates(counts, params)
        n_analogs = pt.maximum(params["n_analogs"], 1)
        measured = panel.is_measured[:, None] * 1.0
        factors = measured * pt.exp(remembered)
        norm = blend.norm(pt, factors.cumsum(0) - factors, measured.cumsum(0) - measured)[:, None]
        sources = [
            blend.average(
                pt, remembered[periods] - norm, distances, n_analogs, region_params.bandwidth
            )
            for periods, distances in tables
        ]
        usual = [
            blend.usual_remoteness(pt, source.remoteness.cumsum(0), source.found.cumsum(0))
            for source in sources
        ]
        blended = blend.blend(memory, sources, blend.shares(pt, region_params, sources, usual))
        shock = (pt.sqrt(blended.variances) * params["coefficients"]) @ panel.patterns
        mean *= pt.exp(blended.mean + shock)[:, panel.zone]

        mean, size = mean[panel.observations], size[panel.observations]
        if "zero_inflation" not in params:
            return pm.logp(pm.NegativeBinomial.dist(mu=mean, alpha=size), value)
        kept = 1 - params["zero_inflation"]
        law = pm.ZeroInflatedNegativeBinomial.dist(psi=kept, mu=mean / kept, alpha=size)
        return pm.logp(law, value)

    def random(
        self, *variables: np.ndarray, rng: np.random.Generator, size: Sequence[int] | None = None
    ) -> np.ndarray:
        """Simulate the survey from its first period, with counts where the real one has them."""
        values = dict(zip(self.names, map(np.asarray, variables), strict=True))
        core = {name: values[name].shape[values[name].ndim - _n_dims(name) :] for name in values}
        batch = np.broadcast_shapes(
            tuple(size or ()), *(values[name].shape[: -_n_dims(name) or None] for name in values)
        )
        draws = {
            name: np.broadcast_to(value, (*batch, *core[name])).reshape(-1, *core[name])
            for name, value in values.items()
        }
        return simulate_counts(self.panel, self.forcing, draws, rng).reshape(*batch, -1)

    def _filter(
        self, counts: TensorVariable, params: Mapping[str, TensorVariable]
    ) -> tuple[TensorVariable, TensorVariable, regions.Memory, TensorVariable]:
        """Every period's mean, size, regional forecast and remembered anomalies."""
        panel, periods = self.panel, self.panel.periods
        defaults = sites.SiteParams._field_defaults | regions.RegionParams._field_defaults
        values = {name: pt.as_tensor(np.float64(x)) for name, x in defaults.items()} | dict(params)
        site_params = picked(sites.SiteParams, values)
        region_params = picked(regions.RegionParams, values)
        system = regions.dynamics(pt, region_params, site_params.trend_damping, panel)
        effort = pt.as_tensor(periods.effort)
        if "effects" in params:
            effort *= pt.exp((periods.terms * params["effects"]).sum(axis=-1))

        def step(*inputs: TensorVariable) -> list[TensorVariable]:
            remaining = iter(inputs)

            def take(like: Sequence[Any]) -> list[TensorVariable]:
                """The next inputs, with the static shapes that a scan does not hand on."""
                return [pt.specify_shape(next(remaining), part.type.shape) for part in like]

            counts, effort, seen, season_weights, season = take([row[0] for row in sequences])
            site_state = sites.Sites(*take(first_sites))
            region_state = regions.Regions(*take(first_regions))
            own_params = sites.SiteParams(*take(site_params))
            own_system = regions.Dynamics(*take(system))

            period = Period(seen, effort, np.empty(0), season_weights, season)
            lag = site_state.survey_lag * panel.period_years
            expected = sites.expect(pt, site_state, own_params, panel, period, effort)
            memory = regions.expect(pt, region_state, own_system, lag, next(remaining), panel)
            site_state, measured = sites.update(
                pt, site_state, own_params, panel, period, expected, counts
            )
            region_state = regions.update(pt, region_state, own_system, lag, measured)
            remembered = blend.remembered(pt, measured.value)
            return [*site_state, *region_state, expected.mean, expected.size, *memory, remembered]

        arrays = counts, effort, periods.seen, periods.season_weights, periods.season
        sequences = [pt.as_tensor(array) for array in arrays]
        first_sites, first_regions = sites.start(pt, site_params, panel), regions.start(system)
        *_, mean, size, anomaly, variances, remembered = pytensor.scan(
            step,
            sequences=sequences,
            outputs_info=[*first_sites, *first_regions, *[None] * 5],
            non_sequences=[*site_params, *system, region_params.smoothness],
            return_updates=False,
        )
        by_zone = None, len(panel.patterns)
        anomaly, variances, remembered = (
            pt.specify_shape(part, by_zone) for part in (anomaly, variances, remembered)
        )
        return mean, size, regions.Memory(anomaly, variances), remembered

    def _candidates(
        self, counts: TensorVariable, params: Mapping[str, TensorVariable]
    ) -> list[tuple[TensorVariable, TensorVariable]]:
        """The nearest periods and their distances (time, rank), in the forcing and the course."""
        max_lags, n_ranks = (int(self.grids[name][-1]) for name in ("course_lags", "n_analogs"))

        @wrap_py(itypes=[pt.dmatrix], otypes=[pt.ltensor3, pt.dtensor3])
        def search(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            table, _ = course_neighbours(self.panel, counts, max_lags, n_ranks)
            return table.indices, table.distances

        indices, distances = search(pytensor.gradient.disconnected_grad(counts))
        row = picked_row(self.forcing, {"n_lags": 0} | dict(params))
        lag_row = pt.clip(params["course_lags"] - 1, 0, max_lags - 1)
        return [
            (pt.constant(self.forcing.indices)[row], pt.constant(self.forcing.distances)[row]),
            tuple(
                pt.specify_shape(part[lag_row], (None, n_ranks)) for part in (indices, distances)
            ),
        ]


def _n_dims(name: str) -> int:
    return CORE_SHAPES[name].count(",") + 1 if name in CORE_SHAPES else 0
