"""Counts or presences in some cells of a map, regressed on covariates, smooths and space."""

import time
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.bases.moran import check_size
from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.core.sources import POSITIONS
from envbayes.data.space.edges import as_edges, by_id, numbered
from envbayes.data.space.neighbour_rules import NeighbourChoice, choose_neighbours
from envbayes.data.tables.cells import header_key
from envbayes.data.tables.formulas import Formula
from envbayes.data.tables.frames import as_table, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import Prior, PriorOrConstant, element_priors, split_prior
from envbayes.inference.distributions.families import get_family
from envbayes.inference.logp.prior_logp import unbounded
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc import nuts
from envbayes.inference.mcmc.sampling import sample
from envbayes.models.abundance import graph
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.data.terms import Terms
from envbayes.models.abundance.options import (
    NOISE,
    PARAMETERS,
    PUBLISHED,
    AbundanceOptions,
    AbundanceSampler,
    AbundanceSources,
    Roles,
)
from envbayes.models.abundance.results import AbundanceFit
from envbayes.models.abundance.sampler.density import AbundanceLogp
from envbayes.models.abundance.sampler.laplace import USUAL, Laplace, approximate
from envbayes.models.abundance.sampler.steps import LATENT, PaperGibbs
from envbayes.models.abundance.simulate import write_example

RIVALS = (("effort",), ("surveyed_area",)), POSITIONS


class Abundance(Model[AbundanceOptions, AbundanceFit]):
    """Maps and totals a population from a survey of some cells, and says where it extrapolates.

    Parameters
    ----------
    cells
        A row for every cell, surveyed or not: a data frame, or a table from `envbayes.read_table`.
    neighbours
        Pairs of ids, or what `envbayes.read_edges` gives, if positions do not give the neighbours.
    priors
        A `Prior` or a constant for any parameter in `model.priors`, or for `coefficients`.
    **options
        The columns `cell`, `count`, `effort`, `area`, `region`, `x` and `y`; then `formula`,
        `smooth`, `spatial`, `family` and the rest that `envbayes init abundance` lists.
    """

    name = "abundance"
    title = "Abundance regression"
    parameters = PARAMETERS
    sources_class = AbundanceSources
    sampler_class = AbundanceSampler
    target_accept = 0.9
    options_class = AbundanceOptions
    fit_class = AbundanceFit

    def __init__(
        self,
        cells: pd.DataFrame | Table | xr.Dataset,
        neighbours: Any = None,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        named = {key: options.pop(key) for key in Roles.model_fields if key in options}
        problems = Problems()
        with problems.gather():
            super().__init__(priors, options)
        with problems.gather():
            self._table, saved = as_table(cells, "cells")
            roles = Roles.parse(saved | named, "columns").find(self._table, RIVALS)
        with problems.gather():
            edges = None if neighbours is None else as_edges(neighbours, "neighbours")
        problems.raise_any()

        given = self.options
        self.family, self.presence = (
            get_family(given.family, given.link),
            given.family == "presence",
        )
        self.columns = [
            *dict.fromkeys([*Formula(given.formula, True).columns, *(given.smooth or ())])
        ]
        if header_key(roles["count"]) in map(header_key, self.columns):
            raise InputError(f"options: '{roles['count']}' is the count. It cannot be a covariate.")
        self.cells = Cells(self._table, roles, self.columns)
        self.notes += self.cells.notes
        self._check_counts()
        self.data = {"cells": to_dataset(self.cells.given, roles)}
        with problems.gather():
            self.terms = Terms(self.cells, given)
            self._check_priors()
        with problems.gather():
            self.neighbours = self._neighbours(edges)
        problems.raise_any()
        if given.spatial == "rsr":
            check_size(len(self.cells), min(self.terms.n_vectors or 0, len(self.cells)))
        elif given.n_vectors or given.moran_threshold is not None:
            self.notes.append('There is no spatial effect. For one, set spatial = "rsr".')

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    @cached_property
    def priors(self) -> dict[str, PriorOrConstant]:
        """The priors in use. Scaling a spatial one to its basis takes the eigensolver."""
        given, names = self.given_priors, self._prior_names()
        known = given if given.keys() >= set(names) else self.default_priors() | given
        return {name: known[name] for name in names}

    @cached_property
    def laplace(self) -> Laplace:
        return approximate(self.terms, self.prepared, self.family, self.priors)

    def default_priors(self) -> dict[str, PriorOrConstant]:
        if self.options.variant == "published":
            return dict(PUBLISHED)
        # Each direction among the covariates then moves the log density with an sd of about ten.
        precision = float(f"{0.01 / len(self.cells.surveyed):.1g}")
        priors = {"coefficient_precision": precision, NOISE: PARAMETERS[NOISE].default}
        for name, unit in self.terms.unit_precisions(self.prepared).items():
            centre = np.round(2 * (np.log(unit) + USUAL)) / 2 + 0.0
            priors[name] = Prior(
                "LogNormal", mu=centre if np.ptp(centre) else centre.item(0), sigma=1.5
            )
        return priors

    def scalar_priors(self) -> dict[str, PriorOrConstant]:
        found: dict[str, PriorOrConstant] = {}
        for name, prior in self.priors.items():
            labels = self._labels().get(name)
            found |= element_priors(name, prior, labels) if labels else {name: prior}
        return found

    def default_sampler(self) -> dict[str, Any]:
        simple = not (self.options.smooth or self.neighbours)
        if self.options.gibbs:
            return {"tune": 100, "sweeps": 150 if simple else 600}
        # Among many weights, one R-hat would pass its limit by chance in shorter chains.
        return {"tune": 400, "draws": 1000 if simple else 1500}

    def prepare(self) -> xr.Dataset:
        return self.terms.spatial_basis(self.neighbours.graph) if self.neighbours else xr.Dataset()

    def build_graph(self) -> pm.Model:
        return graph.build(self.terms, self.prepared, self.family, self.priors, self.options.gibbs)

    def steps(self, sweeps: int = 1) -> list[Any]:
        if not self.options.gibbs:
            return []
        blocks = self.terms.blocks(self.prepared)
        return [PaperGibbs(self.graph.free_RVs, blocks=blocks, sweeps=sweeps, model=self.graph)]

    def starts(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        """Log densities that are scattered about the normal approximation."""
        seen, laplace = self.cells.surveyed, self.laplace
        mean = self.terms.design(self.prepared, seen) @ laplace.weights + self.terms.offset[seen]
        own = np.log(self.cells.count[seen].clip(min=0.5) / self.cells.exposure)
        count, spread = self.cells.count[seen], rng.lognormal(0, 0.3, (chains, 1))
        centre = (laplace.noise * mean + count * own) / (laplace.noise + count)
        noise = rng.standard_normal((chains, len(seen))) / np.sqrt(laplace.noise + count)
        start = self._first_coefficients()
        return [start | {LATENT: one} for one in centre + spread * noise]

    def target(self) -> Target:
        """Build what NUTS samples.

        Returns
        -------
        Target
            The graph with its noise integrated out, and its weights whitened.
        """
        seen, keep_coefficients = self.cells.surveyed, "coefficients" in self.priors
        offset = self.terms.offset[seen] + np.log(self.cells.exposure)
        survey = self.terms.design(self.prepared, seen), offset, self.cells.count[seen]
        compiled_logp = AbundanceLogp(*survey, self.family, self.laplace, keep_coefficients)
        return Target(self.graph, compiled_logp, self._first_coefficients())

    def draw(self, sampler: AbundanceSampler, progressbar: bool) -> xr.DataTree:
        model = self.graph
        if not model.free_RVs:
            raise InputError("priors: every parameter is fixed. Give one a distribution.")
        # The likelihood is compiled first, so that the time is only the approximation's.
        self.family.log_density(
            np.ones((1, 1)), np.ones((1, 1)), dict.fromkeys(self.family.parameters, 1.0)
        )
        started = time.perf_counter()
        starts = self.starts(sampler.chains, np.random.default_rng(sampler.seed))
        seconds = time.perf_counter() - started
        if self.options.gibbs:
            kept = [one.name for one in model.free_RVs if one.name != LATENT]
            kept += [one.name for one in model.deterministics if one.name != "predictor"]
            idata = sample(
                model, self.steps(sampler.sweeps), starts, sampler, progressbar, traced=kept
            )
            idata = idata.drop_nodes(["constant_data", "sample_stats"], errors="ignore")
        else:
            idata = nuts.sample(model, self.target(), sampler, progressbar, self.target_accept)
        idata["posterior"].attrs["sampling_time"] += seconds
        seen = self.cells.surveyed
        observed = {"count": ("cell", self.cells.count[seen].astype(np.int64))}
        idata["observed_data"] = xr.Dataset(observed, {"cell": self.cells.ids[seen]})
        return idata

    def _rebuild(self, priors: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        """From the whole table, as another formula may need its other columns."""
        arguments = self.cells.roles | self.options.model_dump() | dict(options)
        return type(self)(self._table, self.data.get("neighbours"), priors=priors, **arguments)

    def _first_coefficients(self) -> dict[str, np.ndarray]:
        likeliest = self.laplace.weights[: len(self.terms.names)]
        return unbounded(self.graph, {"coefficients": likeliest})

    def _prior_names(self) -> list[str]:
        used = {
            "coefficient_precision": "coefficients" not in self.given_priors,
            "coefficients": "coefficients" in self.given_priors,
            NOISE: bool(self.family.parameters),
            "smooth_precision": bool(self.options.smooth),
            "spatial_precision": self.options.spatial == "rsr",
        }
        return [name for name in PARAMETERS if used[name]]

    def _labels(self) -> dict[str, list[str]]:
        return {
            "coefficients": self.terms.names,
            "smooth_precision": [*(self.options.smooth or ())],
        }

    def _check_priors(self) -> None:
        given = self.given_priors
        self.note_unused(self._prior_names())
        for name, labels in self._labels().items():
            if name in given and labels and len(split_prior(given[name])) not in (1, len(labels)):
                raise InputError(
                    f"priors.{name}: give one value, or one for each of {listing(labels, 20)}."
                )

    def _check_counts(self) -> None:
        cells = self.cells
        where, counts = f"{cells.source}: '{cells.roles['count']}'", cells.count[cells.surveyed]
        if len(counts) < 2:
            raise InputError(f"{where} has {len(counts)} surveyed cells. Give two or more.")
        if not counts.any() or (self.presence and counts.all()):
            raise InputError(
                f"{where} is {'above ' if counts.any() else ''}zero in every surveyed cell, so "
                "only the prior could set the result. Check it; a blank means not surveyed."
            )
        if self.presence and counts.max() > 1:
            self.notes.append("Any count above zero is taken as a presence.")
            cells.count = cells.count.clip(max=1)

    def _neighbours(self, edges: xr.DataArray | None) -> NeighbourChoice | None:
        """The spatial effect's graph. Listed pairs are checked even if there is no such effect."""
        cells, distance, lattice = self.cells, self.options.neighbour_distance, self.options.lattice
        if edges is not None:
            if distance or lattice:
                raise InputError("give `neighbours`, `neighbour_distance` or `lattice`: only one.")
            if not edges.size:
                raise InputError("neighbours: lists no pair. Give at least one.")
            self.data["neighbours"] = edges = by_id(edges, cells.ids[cells.in_file_order])
            chosen = NeighbourChoice(
                numbered(edges, cells.ids, "neighbours", "cell"), "the listed pairs"
            )
        if self.options.spatial == "none":
            return None
        if edges is None:
            if not cells.axes:
                raise InputError(
                    "options.spatial: needs neighbours. Give `neighbours`, or name the cells' "
                    "`x` and `y` or `lon` and `lat`."
                )
            chosen = choose_neighbours(cells.positions, cells.geographic, distance, lattice)
        self.notes += chosen.notes
        if len(alone := cells.ids[chosen.graph.degrees == 0]):
            self.notes.append(f"These cells have no neighbour to borrow from: {listing(alone)}.")
        return chosen
