"""A hidden Potts field whose classes are cylindrical densities."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import Problems
from envbayes.data.readers.vectors import as_vectors
from envbayes.data.readers.vectors.roles import Roles
from envbayes.data.space.edges import as_edges, by_id
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import PriorOrConstant, element_priors
from envbayes.inference.mcmc.settings import ONE_CORE, Sampler
from envbayes.inference.potts.constant import sample_path
from envbayes.models.cylindrical import published
from envbayes.models.cylindrical.data.sites import Sites
from envbayes.models.cylindrical.graph import field as graph
from envbayes.models.cylindrical.graph import priors
from envbayes.models.cylindrical.graph.priors import check as check_priors
from envbayes.models.cylindrical.options import (
    PARAMETERS,
    SPATIAL,
    CylindricalOptions,
    CylindricalSampler,
    CylindricalSources,
)
from envbayes.models.cylindrical.results.fit import PosteriorFit
from envbayes.models.cylindrical.results.result import CylindricalFit
from envbayes.models.cylindrical.sampler import chains as sampling
from envbayes.models.cylindrical.sampler.selection import estimate_in, select
from envbayes.models.cylindrical.simulate import write_example


class CylindricalField(Model[CylindricalOptions, CylindricalFit]):
    """Splits a map of currents, winds or waves into regimes of direction and speed.

    Parameters
    ----------
    vectors
        What `envbayes.read_vectors` gives, a data frame with a row for each site, or a CF dataset.
    edges
        Pairs of neighbouring sites' ids, if neither distance nor a lattice gives them.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    **options
        A data frame's columns, as `read_vectors` names them; then `n_classes`,
        `neighbour_distance`, `variant` and the rest that `envbayes init cylindrical` lists.
    """

    name = "cylindrical"
    title = "Cylindrical hidden Potts field"
    parameters = PARAMETERS
    sources_class = CylindricalSources
    sampler_class = CylindricalSampler
    options_class = CylindricalOptions

    def __init__(
        self,
        vectors: xr.Dataset | pd.DataFrame,
        edges: Any = None,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        roles = {key: options.pop(key) for key in Roles.model_fields if key in options}
        problems = Problems()
        with problems.gather():
            super().__init__(priors, options)
            check_priors(self.given_priors, self.options)
        with problems.gather():
            vectors = as_vectors(vectors, roles)
        with problems.gather():
            edges = None if edges is None else as_edges(edges)
        problems.raise_any()
        edges = None if edges is None else by_id(edges, vectors["site"].to_numpy())
        self.data = {"vectors": vectors} | ({} if edges is None else {"edges": edges})
        self.sites = Sites(vectors, edges, self.options)
        self.notes += self.sites.notes
        self.published = self.options.variant == "published"
        self.fit_class = published.EstimateFit if self.published else PosteriorFit

    @property
    def n_classes(self) -> int:
        """The number that BIC chooses, which takes the EM search."""
        return self.prepared.sizes["class"]

    def default_priors(self) -> dict[str, PriorOrConstant]:
        return {} if self.published else priors.defaults(self.options, self.sites)

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 400}

    def prepare(self, sampler: Sampler = ONE_CORE, progressbar: bool = False) -> xr.Dataset:
        """The EM search and, for the posterior, the field's normalising constant."""
        found = select(self.sites, self.options, sampler, progressbar)
        if not self.published:
            found["path"] = self._path(found.sizes["class"], sampler, progressbar)
        return found

    def build_graph(self) -> pm.Model:
        path = self.prepared["path"] if "path" in self.prepared else self._path(self.n_classes)
        given = priors.defaults(self.options, self.sites) | self.priors
        return graph.build(self.sites, given, self.n_classes, path)

    def draw(self, sampler: CylindricalSampler, progressbar: bool) -> xr.DataTree:
        started = time.perf_counter()
        if "prepared" not in vars(self):
            self.prepared = self.prepare(sampler, progressbar)
        estimate = estimate_in(self.prepared)
        if self.published:
            idata = published.draw(self, estimate, sampler, progressbar)
            idata["estimate"].attrs["sampling_time"] = time.perf_counter() - started
        else:
            idata = sampling.draw(
                self.graph, self.sites, self.priors, estimate, sampler, progressbar
            )
        data = {"direction": self.sites.emission.direction, "speed": self.sites.emission.speed}
        observed = {name: ("site", values) for name, values in data.items()}
        idata["observed_data"] = xr.Dataset(observed, {"site": self.sites.ids})
        return idata

    def scalar_priors(self) -> dict[str, PriorOrConstant]:
        found = {}
        for name, prior in self.priors.items():
            if name == SPATIAL:
                found[name] = prior
            else:
                found |= element_priors(name, prior, range(1, self.n_classes + 1))
        return found

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def _path(self, n_classes: int, *running: Any) -> xr.DataArray:
        return sample_path(self.sites.neighbours, n_classes, self.options.path_effort, *running)
