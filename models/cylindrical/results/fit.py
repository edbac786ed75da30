"""The default variant's fit: the full posterior."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from envbayes.data.space import circular
from envbayes.data.space.circular import centred
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.potts import kernels
from envbayes.inference.potts.constant import path_error
from envbayes.inference.potts.em import Parameters
from envbayes.models.cylindrical.graph.distribution import NAMES
from envbayes.models.cylindrical.options import SPATIAL
from envbayes.models.cylindrical.results.result import CylindricalFit

MAX_GAP, MAX_DISPUTED = 0.3, 0.01
MAX_PATH_ERROR = 0.5  # in posterior sds


class PosteriorFit(CylindricalFit):
    """`idata["labels"]` has the sites' classes: for every draw, or on a large map for some."""

    @cached_property
    def spread(self) -> Parameters:
        size = self.model.n_classes
        draws = {name: self.draws(name) for name in (*NAMES, SPATIAL)}
        fixed = [name for name in NAMES if draws[name].ndim == 1]
        return draws | {name: np.tile(draws[name][:, None], size).astype(float) for name in fixed}

    @cached_property
    def point(self) -> Parameters:
        means = {name: draws.mean(axis=0) for name, draws in self.spread.items()}
        return means | {"location": circular.moments(self.spread["location"])[:, 0]}

    @cached_property
    def probabilities(self) -> np.ndarray:
        return self._by_chain.mean(axis=0)

    def states(self, most: int) -> Iterator[tuple[Parameters, np.ndarray]]:
        draws = self.idata["labels"]["draw"].to_numpy()
        return self._states(draws[:: -(-len(draws) * self.sampler.chains // most)])

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Add replicates of `direction` and `speed`, given each draw's labels, and return `idata`.

        With `thin`, or where only some draws kept their labels, the result is a thinned copy.
        """
        idata, rng, data = self._with_labels(thin), self.rng(), self.model.sites.emission
        found = self._blank(idata, 2)
        for out, state in zip(
            found, self._states(idata["posterior"]["draw"].to_numpy()), strict=True
        ):
            out[:] = data.replicate(*state, rng)
        arrays = {"direction": found[:, 0], "speed": found[:, 1]}
        idata["posterior_predictive"] = self._group(idata, arrays, self.model.sites.ids)
        return idata

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Add each observed site's log-likelihood, for `az.loo`, as `posterior_predictive` does.

        Its own label is summed out given its neighbours', which keeps LOO's weights stable.
        """
        idata, sites = self._with_labels(thin), self.model.sites
        field, found = kernels.build_field(sites.neighbours), self._blank(idata, 1)[:, 0]
        states = self._states(idata["posterior"]["draw"].to_numpy())
        for out, (parameters, labels) in zip(found, states, strict=True):
            prior = parameters[SPATIAL] * kernels.neighbour_counts(
                field, labels, self.model.n_classes
            )
            out[:] = logsumexp(prior + sites.emission.log_densities(parameters), axis=0)
            out -= logsumexp(prior, axis=0)
        seen = sites.emission.observed
        idata["log_likelihood"] = self._group(idata, {"vectors": found[:, seen]}, sites.ids[seen])
        return idata

    def loo_conditions(self) -> dict[str, np.ndarray]:
        data = self.model.sites.emission
        return {"observed data": data.data}

    def sampler_checks(self) -> list[Check]:
        disputed = (np.ptp(self._by_chain, axis=0).max(axis=0) > MAX_GAP).mean()
        checks = [
            Check(
                "labels",
                bool(disputed <= MAX_DISPUTED),
                f"The chains' class probabilities differ by over {MAX_GAP} at {disputed:.1%} "
                f"of the sites; that should be at most {MAX_DISPUTED:.0%}.",
                "They have found different maps. Raise `sweeps`, or lower `n_classes`.",
            )
        ]
        if SPATIAL in self.idata["posterior"] and self.model.n_classes > 1:
            agreements = self.idata["sample_stats"]["agreement"].to_numpy().ravel()
            error = path_error(self.model.prepared["path"], agreements) / self.draws(SPATIAL).std()
            detail = (
                f"Simulating it leaves an error of {error:.2f} posterior sds in {SPATIAL}; that "
                f"should be at most {MAX_PATH_ERROR}."
            )
            passed = bool(error <= MAX_PATH_ERROR)
            checks.append(Check("normalising_constant", passed, detail, "Raise `path_effort`."))
        return checks

    def method(self) -> str:
        return (
            "The posterior was sampled from the best EM estimate, with the field's normalising "
            "constant from path sampling. Intervals take the number of classes as known, and "
            "describe the maps near that estimate."
        )

    @cached_property
    def _summary(self) -> pd.DataFrame:
        table = super()._summary
        if "location" in self.idata["posterior"]:
            rows = table.index.str.startswith("location[")
            table.loc[rows, ["mean", "sd"]] = circular.moments(self.spread["location"])
        return table

    @cached_property
    def _by_chain(self) -> np.ndarray:
        """Class probabilities by (chain, class, site)."""
        classes = range(1, self.model.n_classes + 1)
        labels = self.idata["labels"]["class"].to_numpy()
        return np.array([[(chain == k).mean(axis=0) for k in classes] for chain in labels])

    def _states(self, draws: np.ndarray) -> Iterator[tuple[Parameters, np.ndarray]]:
        labels = self.idata["labels"]["class"]
        places = labels["draw"].to_index().get_indexer(draws)
        for chain, kept in enumerate(labels.to_numpy()):
            for draw, place in zip(draws, places, strict=True):
                at = chain * self.sampler.draws + draw
                yield (
                    {name: one[at] for name, one in self.spread.items()},
                    kept[place] - np.int64(1),
                )

    def _with_labels(self, thin: int | None) -> xr.DataTree:
        kept = self.idata["labels"]["draw"].to_numpy()
        if thin is None and len(kept) == self.sampler.draws:
            return self.idata
        stride = -(-self.sampler.draws // len(kept))
        return self.idata.sel(draw=kept[:: max((thin or 1) // stride, 1)])

    def _longer(self, more: Any, whole: Any, progressbar: bool) -> xr.DataTree:
        """With the sweeps that the first stretch came to need."""
        sweeps = int(self.idata["posterior"].attrs["sweeps"])
        idata = super()._longer(more.model_copy(update={"sweeps": sweeps}), whole, progressbar)
        if "location" in idata["posterior"]:
            location = idata["posterior"].dataset["location"]
            idata["posterior"]["location"] = location.copy(data=centred(location.to_numpy()))
        return idata

    def _blank(self, idata: xr.DataTree, width: int) -> np.ndarray:
        size = self.sampler.chains * idata["posterior"].sizes["draw"]
        return np.empty((size, width, len(self.model.sites.ids)), np.float32)

    def _group(self, idata: xr.DataTree, arrays: Parameters, ids: np.ndarray) -> xr.Dataset:
        at = {dim: idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")} | {"site": ids}
        shape = [len(labels) for labels in at.values()]
        variables = {name: (tuple(at), values.reshape(shape)) for name, values in arrays.items()}
        return xr.Dataset(variables, at, {"sample_dims": ["chain", "draw"]})
