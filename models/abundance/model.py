"""Counts or presences in some cells of a map, regressed on covariates, smooths and space."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pymc.step_methods.compound import BlockedStep

from envbayes.data.core.errors import Problems
from envbayes.data.space.edges import as_edges
from envbayes.data.tables.tables import Table
from envbayes.inference.core.definition import Coords
from envbayes.inference.core.model import Model
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.logp.prior_logp import unbounded
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.abundance.data.survey import AbundanceData, build_data, find_roles
from envbayes.models.abundance.graph import LATENT, build_graph, scaled_priors
from envbayes.models.abundance.options import (
    NOISE,
    PARAMETERS,
    VARIANTS,
    AbundanceColumns,
    AbundanceOptions,
    AbundanceSampler,
    AbundanceSources,
    AbundanceVariant,
    FamilyName,
)
from envbayes.models.abundance.results import AbundanceFit
from envbayes.models.abundance.sampler.density import AbundanceLogp
from envbayes.models.abundance.sampler.estimators import (
    Gibbs,
    WhitenedNUTS,
    gibbs_defaults,
    nuts_defaults,
)
from envbayes.models.abundance.sampler.laplace import Laplace, approximate, scatter_log_densities
from envbayes.models.abundance.sampler.steps import PaperGibbs


class Abundance(Model[AbundanceOptions, AbundanceData, AbundanceFit]):
    """Maps and totals a population from a survey of some cells, and says where it extrapolates.

    This is the model of Conn, Johnson and Boveng (2015). docs/abundance.md has its equations. A
    column role that is not set takes the column of its own name, if there is one.

    Parameters
    ----------
    cells
        A row for every cell, surveyed or not: a data frame, or a table from `envbayes.read_table`.
    neighbours
        Pairs of ids, or what `envbayes.read_edges` gives, if positions do not give the neighbours.
    priors
        A `Prior` or a constant for any parameter in `model.priors`, or for `coefficients`.
    count
        The column of animals counted, or of 0 and 1 for presence. Blank means not surveyed.
    cell
        The column of ids. Without it, the rows are numbered from 1.
    effort, surveyed_area
        The column with the share of the cell's habitat that was surveyed, or the one with that
        area in the units of `area`. Without either, a count covers its whole cell.
    area
        The column with each cell's area of habitat, in any unit. Without it, each has 1.
    region
        The column of regions, each of which gets a total.
    x, y, lon, lat
        The columns of projected positions, or of positions in degrees, for maps and neighbours.
    family
        "poisson_lognormal", "negative_binomial", "poisson" or "presence".
    link
        For presence: "logit", the default, or "cloglog".
    formula
        The covariates, as in "depth + ice + I(ice**2)". An intercept is implied.
    smooth
        Columns that each get a smooth effect.
    n_knots, knots
        The number of a smooth's evenly spaced knots, or their places by column.
    bandwidth
        The sd of a smooth's kernels, by column. By default, the mean gap between its knots.
    spatial
        "rsr" adds a spatial effect, by restricted spatial regression.
    n_vectors, moran_threshold
        The number of Moran vectors that it uses, or the Moran's I that they must exceed. By
        default there are 50, or a tenth of the cells if that is fewer.
    neighbour_distance, lattice
        Neighbours are the cells within this distance (in km for `lon` and `lat`), or else a grid's
        cells that share a side ("rook") or also a corner ("queen", the default).
    hull
        What decides `inside_hull`: the "delta" method, or the posterior "variance".
    variant
        "published" has the paper's priors, Moran threshold and sampler as its defaults.
    method
        "nuts" integrates out each cell's noise, and "gibbs" is the paper's sampler. By default
        the variant chooses.
    **aliases
        Keywords under the names that earlier releases gave them.

    Raises
    ------
    InputError
        If the data, options or priors cannot be used. The message names the cause and the fix.

    Examples
    --------
    >>> model = eb.Abundance(cells, count="seals", formula="depth", smooth="ice", spatial="rsr")
    >>> fit = model.fit(seed=1)
    >>> fit.totals()
    """

    name = "abundance"
    title = "Abundance regression"
    parameters = PARAMETERS
    sources_class = AbundanceSources
    column_classes = (AbundanceColumns,)
    options_class = AbundanceOptions
    sampler_class = AbundanceSampler
    variants = VARIANTS
    estimators = {
        "nuts": WhitenedNUTS(AbundanceFit, defaults=nuts_defaults, target_accept=0.9),
        "gibbs": Gibbs(
            AbundanceFit,
            defaults=gibbs_defaults,
            step_settings=("sweeps",),
            untraced=(LATENT, "predictor"),
        ),
    }
    variant: AbundanceVariant

    def __init__(
        self,
        cells: pd.DataFrame | Table | xr.Dataset,
        neighbours: ArrayLike | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        count: str = "count",
        cell: str | None = None,
        effort: str | None = None,
        surveyed_area: str | None = None,
        area: str | None = None,
        region: str | None = None,
        x: str | None = None,
        y: str | None = None,
        lon: str | None = None,
        lat: str | None = None,
        family: FamilyName = "poisson_lognormal",
        link: Literal["logit", "cloglog"] | None = None,
        formula: str = "1",
        smooth: str | Sequence[str] | None = None,
        n_knots: int = 8,
        knots: Mapping[str, float | Sequence[float]] | None = None,
        bandwidth: Mapping[str, float] | None = None,
        spatial: Literal["none", "rsr"] = "none",
        n_vectors: int | None = None,
        moran_threshold: float | None = None,
        neighbour_distance: float | None = None,
        lattice: Literal["rook", "queen"] | None = None,
        hull: Literal["delta", "variance"] = "delta",
        variant: Literal["default", "published"] = "default",
        method: Literal["nuts", "gibbs"] | None = None,
        **aliases: Any,
    ) -> None:
        super().__init__(locals())

    @cached_property
    def laplace(self) -> Laplace:
        """A normal approximation to the weights' posterior, which guides both samplers."""
        return approximate(self.data, self.prepared, self.priors)

    @staticmethod
    def convert_inputs(inputs: dict[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
        cells, neighbours = inputs["cells"], inputs["neighbours"]
        problems = Problems()
        with problems.gather():
            table, _ = find_roles(cells, columns)
        with problems.gather():
            edges = None if neighbours is None else as_edges(neighbours, "neighbours")
        problems.raise_any()
        # A saved dataset is kept as it is, since it carries its columns' roles.
        return {"cells": cells if isinstance(cells, xr.Dataset) else table, "neighbours": edges}

    def build_data(self) -> AbundanceData:
        table, roles = find_roles(self.inputs["cells"], self.columns)
        return build_data(table, roles, self.inputs["neighbours"], self.resolved_options)

    def prepare(self, sampler: Sampler, progressbar: bool) -> xr.Dataset:
        data = self.data
        if data.neighbours is None:
            return xr.Dataset()
        return data.terms.spatial_basis(
            data.neighbours.graph, data.max_vectors, data.moran_threshold
        )

    def parameter_names(self) -> list[str]:
        is_used = {
            "coefficient_precision": "coefficients" not in self.given_priors,
            "coefficients": "coefficients" in self.given_priors,
            NOISE: bool(self.data.family.parameters),
            "smooth_precision": bool(self.data.terms.smooths),
            "spatial_precision": self.data.neighbours is not None,
        }
        return [name for name in PARAMETERS if is_used[name]]

    def data_coords(self) -> Coords:
        terms = self.data.terms
        return {"term": terms.names, "smooth": [smooth.column for smooth in terms.smooths]}

    def default_priors(self) -> dict[str, PriorOrConstant]:
        priors = super().default_priors()
        if self.variant.scales_priors:
            priors |= scaled_priors(self.data.terms, self.prepared)
        return priors

    def build_graph(self) -> pm.Model:
        return build_graph(self.data, self.prepared, self.priors, latent=self._is_gibbs)

    def observed_data(self) -> xr.Dataset:
        cells = self.data.cells
        counts = cells.count[cells.surveyed].astype(np.int64)
        return xr.Dataset({"count": ("cell", counts)}, {"cell": cells.ids[cells.surveyed]})

    def nuts_target(self) -> Target | None:
        if self._is_gibbs:
            return None
        keep_coefficients = "coefficients" in self.priors
        compiled_logp = AbundanceLogp(self.data, self.prepared, self.laplace, keep_coefficients)
        return Target(self.graph, compiled_logp, self._initial_coefficients())

    def steps(self, sweeps: int = 1) -> list[BlockedStep]:
        """Build the Gibbs sampler, as ``pm.sample(model=model.graph, step=...)`` takes it.

        Parameters
        ----------
        sweeps
            How many times each step updates every variable.

        Returns
        -------
        list of BlockedStep
            One step for all the variables, or none unless the `method` is "gibbs".
        """
        if not self._is_gibbs:
            return []
        blocks = self.data.terms.blocks(self.prepared)
        return [PaperGibbs(self.graph.free_RVs, blocks=blocks, sweeps=sweeps, model=self.graph)]

    def starts(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]] | None:
        if not self._is_gibbs:
            return None
        log_densities = scatter_log_densities(self.data, self.prepared, self.laplace, chains, rng)
        coefficients = self._initial_coefficients()
        return [coefficients | {LATENT: log_density} for log_density in log_densities]

    @property
    def _is_gibbs(self) -> bool:
        return self.resolved_options.method == "gibbs"

    def _initial_coefficients(self) -> dict[str, np.ndarray]:
        mode = self.laplace.weights[: len(self.data.terms.names)]
        return unbounded(self.graph, {"coefficients": mode})
