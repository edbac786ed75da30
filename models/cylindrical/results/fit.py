"""The result of `method = "bayes"`: the full posterior."""

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.space import circular
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.groups import at_draws
from envbayes.inference.diagnostics.pointwise import like_observed
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts.em import Parameters
from envbayes.inference.potts.kernels import build_field
from envbayes.models.cylindrical import narrative, prediction
from envbayes.models.cylindrical.data.density import mean_speed
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL
from envbayes.models.cylindrical.prediction import State
from envbayes.models.cylindrical.results import checks
from envbayes.models.cylindrical.results.result import CylindricalResult
from envbayes.models.cylindrical.sampler.chains import GibbsEstimator
from envbayes.models.cylindrical.sampler.runs import (
    CylindricalModel,
    chain_probabilities,
    starts_at,
)
from envbayes.models.cylindrical.sampler.selection import SOLUTION
from envbayes.models.cylindrical.sampler.splits import SPLIT_COLUMNS


class CylindricalPosterior(CylindricalResult, Fit[CylindricalModel]):
    """The posterior of a map's classes.

    ``idata["labels"]`` has the sites' classes at every draw or, on a large map, at some draws.
    """

    @cached_property
    def probabilities(self) -> np.ndarray:
        return self._chain_probabilities.mean(axis=0)

    def other_splits(self) -> pd.DataFrame:
        """Tabulate the other ways to split the map in which chains got stuck, and were restarted.

        Returns
        -------
        pandas.DataFrame
            A row for each such chain, if any. `log_density_gap` is how far its log posterior
            density lay below the best chain's, and `share_changed` is the share of the sites that
            it put in another class.
        """
        if "splits" not in self.idata.children:
            return pd.DataFrame(columns=SPLIT_COLUMNS, dtype=float).rename_axis("split")
        return self.idata["splits"].to_dataset().to_dataframe()

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Draw replicates of `direction` and `speed`, given each draw's labels.

        Parameters
        ----------
        thin
            Use every `thin`-th draw, and leave `idata` alone. The result is then a copy, as it also
            is where only some draws kept their labels.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `posterior_predictive`.
        """
        idata, data, rng = self._draws_with_labels(thin), self.model.data, self.rng()
        draws = idata["posterior"]["draw"].to_numpy()
        direction, speed = self._empty_by_site(draws), self._empty_by_site(draws)
        for row, (parameters, labels) in enumerate(self._states_at(draws)):
            direction[row], speed[row] = data.emission.replicate(parameters, labels, rng)
        arrays = {"direction": direction, "speed": speed}
        return self._attach(idata, "posterior_predictive", arrays, data.ids, thin)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out each observed site's log-likelihood, for ArviZ's `loo`.

        A site's label is summed out given its neighbours', which keeps LOO's weights stable.

        Parameters
        ----------
        thin
            As for `posterior_predictive`.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `log_likelihood`.
        """
        idata, data = self._draws_with_labels(thin), self.model.data
        draws = idata["posterior"]["draw"].to_numpy()
        field = build_field(data.neighbours)
        logp = self._empty_by_site(draws)
        for row, state in enumerate(self._states_at(draws)):
            logp[row] = prediction.site_log_likelihood(data.emission, field, state)
        observed = data.emission.observed
        arrays = {"vectors": logp[:, observed]}
        return self._attach(idata, "log_likelihood", arrays, data.ids[observed], thin)

    def joint_log_likelihood(self, thin: int | None, stage: int) -> pd.Series:
        draws = self._draws_with_labels(thin)["posterior"]["draw"].to_numpy()
        emission, sites = self.model.data.emission, np.arange(len(self.model.data.ids))
        values = [
            emission.log_densities(parameters)[labels, sites].sum()
            for parameters, labels in self._states_at(draws)
        ]
        numbers = np.add.outer(np.arange(self.sampler.chains) * self.sampler.draws, draws)
        return pd.Series(values, numbers.ravel())

    def headline_draws(self) -> dict[str, pd.Series]:
        samples, family = self._samples, self.model.resolved_options.speed_family
        by_class = {
            "direction_deg": np.rad2deg(
                circular.unwrapped(samples["location"], self._estimates["location"] % circular.TURN)
            ),
            "mean_speed": mean_speed(samples["shape"], samples["scale"], family),
        }
        results = {
            f"{name}[{k + 1}]": pd.Series(draws[:, k])
            for k in range(self._selection.n_classes)
            for name, draws in by_class.items()
        }
        return results | {SPATIAL: pd.Series(samples[SPATIAL])}

    def loo_conditions(self) -> dict[str, np.ndarray]:
        return {"observed data": self.model.data.emission.data}

    def headline(self) -> dict[str, Any]:
        return {
            "n_classes": self._selection.n_classes,
            SPATIAL: float(self._estimates[SPATIAL]),
            "mean_certainty": float(self.probabilities.max(axis=0).mean()),
        }

    def model_results(self) -> dict[str, Any]:
        return super().model_results() | {"other_splits": self.other_splits().to_dict("records")}

    def sampler_checks(self) -> list[Check]:
        found = [checks.check_labels(self._chain_probabilities)]
        if SPATIAL in self.idata["posterior"] and self._selection.n_classes > 1:
            path = self.model.prepared["path"]
            agreements = self.idata["sample_stats"]["agreement"].to_numpy().ravel()
            spatial = self.draws(SPATIAL)
            found.append(checks.check_normalising_constant(path, agreements, spatial))
        return found

    def build_summary(self, prob: float) -> pd.DataFrame:
        table = super().build_summary(prob)
        if "location" in self.idata["posterior"]:
            rows = table.index.str.startswith("location[")
            table.loc[rows, ["mean", "sd"]] = circular.moments(self._samples["location"])
        return table

    @cached_property
    def _samples(self) -> Parameters:
        samples = {name: self.draws(name) for name in (*CLASS_PARAMETERS, SPATIAL)}
        n_classes = self._selection.n_classes
        for name in CLASS_PARAMETERS:
            if samples[name].ndim == 1:  # fixed at one value for all classes
                samples[name] = np.tile(samples[name][:, None], n_classes).astype(float)
        return samples

    @cached_property
    def _estimates(self) -> Parameters:
        means = {name: draws.mean(axis=0) for name, draws in self._samples.items()}
        return means | {"location": circular.moments(self._samples["location"])[:, 0]}

    @cached_property
    def _chain_probabilities(self) -> np.ndarray:
        """Class probabilities by (chain, class, site)."""
        classes = range(1, self._selection.n_classes + 1)
        return chain_probabilities(self.idata["labels"]["class"].to_numpy(), classes)

    def _wording(self) -> narrative.Wording:
        n_maps = min(self.model.prepared.sizes.get(SOLUTION, 1), self.sampler.chains)
        agreed = self.check()["labels"].passed
        return narrative.posterior_wording(n_maps, agreed, self.other_splits())

    def _states(self, n_states: int) -> Iterator[State]:
        draws = self.idata["labels"]["draw"].to_numpy()
        stride = math.ceil(len(draws) * self.sampler.chains / n_states)
        return self._states_at(draws[::stride])

    def _states_at(self, draws: np.ndarray) -> Iterator[State]:
        """Chain by chain, the states at some draws that kept their labels."""
        labels = self.idata["labels"]["class"]
        positions = labels["draw"].to_index().get_indexer(draws)
        for chain, chain_labels in enumerate(labels.to_numpy()):
            for draw, position in zip(draws, positions, strict=True):
                row = chain * self.sampler.draws + draw
                parameters = {name: values[row] for name, values in self._samples.items()}
                yield State(parameters, chain_labels[position].astype(np.int64) - 1)

    def _draws_with_labels(self, thin: int | None) -> xr.DataTree:
        """`idata` at about every `thin`-th draw, among those that kept their labels."""
        kept = self.idata["labels"]["draw"].to_numpy()
        if thin is None and len(kept) == self.sampler.draws:
            return self.idata
        stride = math.ceil(self.sampler.draws / len(kept))
        return at_draws(self.idata, kept[:: max((thin or 1) // stride, 1)])

    def _attach(
        self,
        idata: xr.DataTree,
        group: str,
        arrays: dict[str, np.ndarray],
        ids: np.ndarray,
        thin: int | None,
    ) -> xr.DataTree:
        """Add (chain * draw, site) arrays to a tree from `_draws_with_labels`."""
        sites = xr.Dataset(dict.fromkeys(arrays, ("site", np.empty(len(ids)))), {"site": ids})
        idata[group] = labelled = like_observed(arrays, idata["posterior"].to_dataset(), sites)
        if thin is None:
            self.idata[group] = labelled
        return idata

    def _empty_by_site(self, draws: np.ndarray) -> np.ndarray:
        return np.empty((self.sampler.chains * len(draws), len(self.model.data.ids)), np.float32)

    def _longer(self, added: Sampler, total: Sampler, progressbar: bool) -> xr.DataTree:
        """Each chain goes on in its own map, with the sweeps that it came to need."""
        posterior = self.idata["posterior"].to_dataset()
        labels = self.idata["labels"].dataset["class"].isel(draw=-1)
        ends = starts_at(self.model, posterior.sel(draw=labels["draw"]), labels.to_numpy() - 1)
        model = copy(self.model)
        jumps = self.idata.children.get("jumps")
        shifts = list(jumps["shift"].to_numpy()) if jumps else []
        model.estimator = GibbsEstimator(type(self), resume=ends, shifts=shifts)
        added = added.model_copy(update={"sweeps": int(posterior.attrs["sweeps"])})
        idata = Fit._longer(type(self)(model, self.idata, self.sampler), added, total, progressbar)
        if "location" in idata["posterior"]:
            location = idata["posterior"].dataset["location"]
            centred = circular.centred(location.to_numpy())
            idata["posterior"]["location"] = location.copy(data=centred)
        return idata
