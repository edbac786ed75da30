"""A scan of circular windows for raised risk, by Bayesian model choice."""

import json
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import shapely
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.core.sources import POSITIONS
from envbayes.data.space.shapes import as_shapes, outlines
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.formulas import Formula
from envbayes.data.tables.frames import as_table, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import Prior, PriorOrConstant, dump_prior, element_priors
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc import nuts
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.clusters.data.adjustment import Adjustment
from envbayes.models.clusters.data.areas import Areas
from envbayes.models.clusters.data.windows import Cylinder, Limits, Windows, intervals
from envbayes.models.clusters.graph import final as graph
from envbayes.models.clusters.graph.likelihoods import LIKELIHOODS, Likelihood
from envbayes.models.clusters.graph.nuisance import Nuisance
from envbayes.models.clusters.options import (
    PARAMETERS,
    PRECISION,
    PUBLISHED_PRECISION,
    RISK,
    ClustersOptions,
    ClustersSources,
    Roles,
)
from envbayes.models.clusters.results import ClustersFit
from envbayes.models.clusters.sampler import tables as findings
from envbayes.models.clusters.sampler.quadrature import Scan, prior_tables
from envbayes.models.clusters.sampler.replicates import Null
from envbayes.models.clusters.sampler.selection import Selection, select
from envbayes.models.clusters.simulate import write_example

MAX_CYLINDERS = 2_000_000_000
RIVALS = (("population",), ("controls",)), POSITIONS
BASES = {"population", "controls", "expected"}


class Clusters(Model[ClustersOptions, ClustersFit]):
    """Finds areas of raised risk, and says whether chance alone would have made them.

    Parameters
    ----------
    areas
        A data frame, or what `envbayes.read_table` or `envbayes.read_satscan` gives.
    shapes
        The areas' outlines: what `envbayes.read_shapes` gives, GeoJSON, or a GeoDataFrame.
    priors
        A `Prior` for any parameter in `model.priors`.
    **options
        The columns `area`, `cases`, `population` or `expected`, `time`, `strata`, `x` and `y`;
        then `family`, `formula`, `max_share` and the rest that `envbayes init clusters` lists.
    """

    name = "clusters"
    title = "Cluster scan"
    parameters = PARAMETERS
    sources_class = ClustersSources
    options_class = ClustersOptions
    fit_class = ClustersFit

    def __init__(
        self,
        areas: pd.DataFrame | Table | xr.Dataset,
        shapes: Any = None,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        named = {key: options.pop(key) for key in Roles.model_fields if key in options}
        problems = Problems()
        with problems.gather():
            super().__init__(priors, options)
            self.kind = LIKELIHOODS[self.options.family]
            self._check_priors()
        with problems.gather():
            self._table, saved = as_table(areas, "areas")
            given = Roles.parse(saved | named, "columns")
            skip = {"strata", *(BASES if BASES & given.named().keys() else ())}
            roles = given.find(self._table, RIVALS, skip)
            shapes = None if shapes is None else as_shapes(shapes, roles["area"])
        problems.raise_any()

        self.areas = Areas(self._table, roles, Formula(self.options.formula, True).columns)
        self.data = {"areas": to_dataset(self.areas.given, roles)}
        self.notes += self.areas.notes
        with problems.gather():
            self.outlines = None if shapes is None else self._match(shapes)
            if not self.areas.positions:
                raise InputError(
                    "areas: has no positions. Name x and y or lon and lat, or give `shapes`."
                )
        with problems.gather():
            self.adjustment = Adjustment(self.areas, self.options)
        with problems.gather():
            self.intervals = self._intervals()
        if self.options.share_of == "population" and self.areas.population is None:
            problems.add("options.share_of: there is no `population`. Name it, or remove this.")
        problems.raise_any()

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def search(self, *, progressbar: bool = True, **sampler: Any) -> pd.DataFrame:
        """The clusters with their p-values, as `fit.clusters()` has them, and no more."""
        maxima = self.null.maxima(
            self.options.n_replicates, self.sampler_from(sampler), progressbar
        )
        return findings.tested(self, maxima[:, 0])

    def window(self, areas: Iterable[Any], start: Any = None, end: Any = None) -> pd.Series:
        """The posterior of one set of areas by id, chosen beforehand. It need not be a circle."""
        ids = np.array([*dict.fromkeys(map(as_text, areas))], str)
        members = pd.Index(self.areas.ids).get_indexer(ids)
        if len(unknown := ids[members < 0]) or not len(ids):
            raise InputError(
                f"window: give ids of the map's areas. These are not: {listing(unknown)}."
            )
        first = 0 if start is None else self.areas.time_number(start, "start")
        last = len(self.areas.times) - 1 if end is None else self.areas.time_number(end, "end")
        if last < first:
            raise InputError("window: `end` is before `start`. Swap them.")
        return pd.Series(
            findings.described(self, self.scan.fine(Cylinder(members, first, last + 1)))
        )

    @cached_property
    def windows(self) -> Windows:
        areas, options = self.areas, self.options
        weights: Any = areas.expected if options.share_of == "expected" else areas.population
        limits = Limits(options.max_share, options.max_areas, options.max_radius)
        at_risk = areas.expected.any(axis=1)
        found = Windows.around(
            areas.positions, areas.geographic, np.sum(weights, axis=1), at_risk, limits
        )
        if (count := len(found.order) * len(self.intervals)) > MAX_CYLINDERS:
            raise InputError(
                f"there are {count:,} windows in space and time. Get below {MAX_CYLINDERS:,} "
                "by `max_areas`, `max_duration`, `period` or a prospective scan."
            )
        return found

    @cached_property
    def null(self) -> Null:
        return Null(self._unscaled, self.nuisance, self.adjustment, self.windows, self.intervals)

    @cached_property
    def level(self) -> float:
        """What is added to the paper's offset. Zeros or area effects can leave that far off."""
        null, wanted = self.null, self.options.refit_level
        if wanted is False or (wanted is None and self.options.variant == "published"):
            return 0.0
        level, _, fit = null.nuisance.likeliest(null.likelihood)
        gain = fit - null.nuisance.likeliest(null.likelihood, level=False)[2]
        return float(level) if wanted or 2 * gain > np.log(len(self.areas.ids)) else 0.0

    @cached_property
    def likelihood(self) -> Likelihood:
        return self._unscaled.scaled(self.level)

    @cached_property
    def scan(self) -> Scan:
        return Scan(self.likelihood, self.nuisance, self.priors[RISK], self.windows, self.intervals)

    @cached_property
    def selection(self) -> Selection:
        return select(self.scan, self.options.max_clusters)

    @cached_property
    def cylinders(self) -> list[Cylinder]:
        """The selected clusters. A loaded fit restores them, and `level`, without a scan."""
        return [one.cylinder for one in self.selection.clusters]

    def default_priors(self) -> dict[str, PriorOrConstant]:
        priors = {name: PARAMETERS[name].default for name in (RISK, self.kind.nuisance) if name}
        if PRECISION in priors and self.options.variant == "published":
            priors[PRECISION] = PUBLISHED_PRECISION
        return priors

    def scalar_priors(self) -> dict[str, PriorOrConstant]:
        others = {name: prior for name, prior in self.priors.items() if name != RISK}
        return element_priors(RISK, self.priors[RISK], range(1, len(self.cylinders) + 1)) | others

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 400}

    def prepare(self) -> xr.Dataset:
        expected, estimates, errors = self.adjustment(self.areas.cases)
        parts = {"estimate": ("term", estimates), "se": ("term", errors)}
        return xr.Dataset(
            {"expected": (("area", "time"), expected)} | parts, {"term": self.adjustment.names}
        )

    def build_graph(self) -> pm.Model:
        return graph.build(self.areas, self.likelihood, self.cylinders, self.priors)

    def target(self) -> Target:
        """Build what NUTS samples. This runs the scan, if it has not been run.

        Returns
        -------
        Target
            The final model, which holds the selected clusters.
        """
        likelihood = graph.FinalLikelihood(self.likelihood, self.nuisance, self.cylinders)
        risks = [cluster.results["log_risk"] for cluster in self.selection.clusters]
        return Target(self.graph, likelihood, {RISK: np.array(risks)})

    def draw(self, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        if "selection" not in vars(self):
            self.selection = select(self.scan, self.options.max_clusters, progressbar)
        groups = findings.groups(self, sampler, progressbar)
        idata = nuts.sample(self.graph, self.target(), sampler, progressbar, self.target_accept)
        labels, cases = graph.observations(self.areas, self.likelihood)
        groups["observed_data"] = xr.Dataset(
            {"cases": ("observation", cases)}, {"observation": labels}
        )
        for name, group in groups.items():
            idata[name] = group
        return idata

    @cached_property
    def _unscaled(self) -> Likelihood:
        expected = self.prepared["expected"].to_numpy()
        return self.kind(self.areas.cases, expected, self.adjustment.trials)

    def _rebuild(self, priors: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        """From the whole table, as another formula may need its other columns."""
        arguments = self.areas.roles | self.options.model_dump() | dict(options)
        return type(self)(self._table, self.data.get("shapes"), priors=priors, **arguments)

    def _check_priors(self) -> None:
        self.note_unused(self.priors)
        for name, prior in self.priors.items():
            if not isinstance(prior, Prior):
                if name == RISK:
                    raise InputError(f"priors.{RISK}: the scan estimates it. Give a distribution.")
            elif prior.transform or any(
                isinstance(one, Prior) for one in prior.parameters.values()
            ):
                raise InputError(
                    f"priors.{name}: quadrature needs its density. Give a distribution with plain "
                    "numbers as arguments, and no transform."
                )
        prior_tables(json.dumps(dump_prior(self.priors[RISK])))
        self.nuisance = Nuisance(self.kind, self.priors.get(self.kind.nuisance or ""))

    def _match(self, shapes: xr.Dataset) -> np.ndarray:
        """Each area's outline. Its centre is the area's position, if it has no other."""
        areas, known = self.areas, outlines(shapes)
        if len(absent := np.setdiff1d(areas.ids, known.index)):
            raise InputError(
                f"shapes: lack the areas {listing(absent)}; theirs are {listing(known.index, 3)}. "
                "Name the field of ids as `area`, and keep any leading zeros in both files."
            )
        if len(spare := np.setdiff1d(known.index, areas.ids)):
            self.notes.append(f"These shapes have no data, and are not drawn: {listing(spare)}.")
        if repaired := shapes.attrs["repaired"]:
            self.notes.append(f"These shapes were invalid, and are repaired: {repaired}.")
        self.data["shapes"], found = shapes, known[areas.ids].to_numpy()
        if not areas.positions:
            areas.positions = [*shapely.get_coordinates(shapely.centroid(found)).T]
            areas.geographic = bool(shapes.attrs["geographic"])
        return found

    def _intervals(self) -> np.ndarray:
        options, size = self.options, len(self.areas.times)
        if not self.areas.timed and (options.scan == "prospective" or options.max_duration):
            raise InputError(
                "options: a prospective scan or `max_duration` needs times. Name `time`."
            )
        ends = [self.areas.time_number(one, "options.period") for one in options.period or ()]
        first, last = sorted(ends or (0, size - 1))
        return intervals(size, first, last, options.scan, options.max_duration)
