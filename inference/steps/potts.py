"""Step methods for a hidden Potts field, under any emission model."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from envbayes.data.core.errors import InputError, listing, log
from envbayes.inference.jobs.cache import remembered_seed
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.potts import kernels
from envbayes.inference.potts.bootstrap import Bootstrap, bootstrap
from envbayes.inference.potts.distribution import parts_of
from envbayes.inference.potts.em import Emission, Estimate, HiddenField
from envbayes.inference.potts.emission import (
    GraphEmission,
    Scales,
    check_emission,
    emission_graph,
    emission_variables,
)
from envbayes.inference.steps.base import GraphFunction, Point, Stats, Step


def sweep_labels(
    field: kernels.Field,
    labels: np.ndarray,
    emission: np.ndarray,
    spatial: float,
    rng: np.random.Generator,
) -> int:
    """A cluster sweep and a Gibbs sweep, in place. Returns the agreement.

    Full bonds make clusters too large to move against strong data, so their share is drawn anew
    each time. That moves patches of every size.
    """
    share = min(1.1 * rng.random(), 1.0)
    kernels.swendsen_wang(field, labels, emission, spatial, share, kernels.seed_from(rng))
    return int(kernels.gibbs(field, labels, emission, spatial, 1, kernels.seed_from(rng))[0])


def _only_field(step: Step, model: pm.Model) -> Any:
    if len(step.vars) != 1:
        raise InputError(f"Give {type(step).__name__} one variable: the Potts field.")
    return model.values_to_rvs[step.vars[0]]


class SwendsenWang(Step):
    """Draws a `Potts` variable's labels, by cluster moves and chequerboard Gibbs.

    Parameters
    ----------
    vars
        The field.
    emission
        An expression for the data's log density by (site, class). By default it is read from the
        graph, where each variable below the field must have the sites as its first dimension.
    sweeps
        The sweeps of each kind in one step.
    """

    name = "swendsen_wang"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"agreement": (np.int64, [])}

    def __init__(
        self,
        vars: Any,
        *,
        emission: Any = None,
        sweeps: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        **_: Any,
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model=model, rng=rng)
        labels = _only_field(self, model)
        spatial, n_classes, neighbours = parts_of(labels)
        if emission is None:
            check_emission(model, labels)
            by_class = emission_graph(model, labels)
        else:
            (by_class,) = model.replace_rvs_by_values([pt.as_tensor(emission).T])
        self.terms = GraphFunction(model, [by_class, *model.replace_rvs_by_values([spatial])])
        if self.terms(model.initial_point(0))[0].shape != (n_classes, neighbours.n_sites):
            raise InputError(f"`emission` must have the shape {neighbours.n_sites, n_classes}.")
        self.field, self.sweeps = kernels.field_of(neighbours), sweeps

    def step(self, point: Point) -> tuple[Point, Stats]:
        name, (emission, spatial) = self.vars[0].name, self.terms(point)
        labels, emission = np.array(point[name], np.int64), np.array(emission, float, order="C")
        for _ in range(self.sweeps):
            sweep_labels(self.field, labels, emission, float(spatial), self.rng)
        return point | {name: labels}, [{"agreement": kernels.agreement(self.field.pairs, labels)}]


class MeanFieldEM(Step):
    """Maximum likelihood for a hidden `Potts` field: one E step and one M step for each call.

    It takes over the field, its dependence and the emissions' parameters, and ignores their priors.
    `search` and `bootstrap` run it to the end. Under `pm.sample` each "draw" is an iterate, which
    the statistic `is_estimate` marks.

    Parameters
    ----------
    vars
        The field.
    emission
        An `Emission` with its own M step, and parameters named as in the graph. By default it is
        read from the graph.
    """

    name = "mean_field_em"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "is_estimate": (bool, []),
        "log_likelihood": (np.float64, []),
        "converged": (bool, []),
        "spurious": (bool, []),
    }

    def __init__(
        self,
        vars: Any,
        *,
        emission: Emission | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        **_: Any,
    ) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model=model, rng=rng)
        labels = _only_field(self, model)
        spatial, self.n_classes, neighbours = parts_of(labels)
        behind = set(ancestors([spatial]))
        if spatial not in model.free_RVs and not behind.isdisjoint(model.free_RVs):
            raise InputError("EM needs the field's dependence to be one free variable, or fixed.")
        self.spatial = spatial.name if spatial in model.free_RVs else None
        free = emission_variables(model, labels) + [spatial] * bool(self.spatial)
        if others := [one.name for one in model.free_RVs if one not in [labels, *free]]:
            raise InputError(
                f"EM uses no priors, so it cannot estimate {listing(others)}. Fix them."
            )
        fixed = None if self.spatial else float(spatial.eval())
        self.hidden = HiddenField(emission or GraphEmission(model, labels), neighbours, fixed)
        self.scales = Scales(model, free)
        self.vars += [model.rvs_to_values[one] for one in free]
        self.restart()

    def search(self, n_starts: int = 50, seed: int | None = None) -> Estimate:
        """The best estimate of short random starts and then long runs, with its BIC."""
        return self.hidden.scored(self.hidden.search(self.n_classes, n_starts, seed)[0])

    def bootstrap(
        self, estimate: Estimate, n_replicates: int = 200, progressbar: bool = True, **sampler: Any
    ) -> Bootstrap:
        """Refits to data simulated from an estimate. Takes a sampler's keys, such as `store`."""
        settings = Sampler.parse(sampler, "sampler")
        settings = settings.seeded(remembered_seed(settings.store))
        return bootstrap(self.hidden, estimate, n_replicates, settings, progressbar)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        log.warning("MeanFieldEM gives iterates towards a point estimate, not posterior draws.")
        super().setup_chain(rng, tune, draws)

    def restart(self) -> None:
        self.estimate: Estimate | None = None

    def step(self, point: Point) -> tuple[Point, Stats]:
        self.estimate = found = self.hidden.iterate(self.estimate or self._start(point))
        natural = dict(found.parameters)
        if self.spatial:  # a transform cannot reach zero
            natural[self.spatial] = np.array(max(found.spatial, 1e-12))
        moved = self.scales.to_point(natural) | {self.vars[0].name: found.labels}
        stats = {key: getattr(found, key, True) for key in self.stats_dtypes_shapes}
        return point | moved, [stats]

    def _start(self, point: Point) -> Estimate:
        parameters = self.scales.to_parameters(point)
        spatial = float(parameters.pop(self.spatial) if self.spatial else self.hidden.fixed or 0)
        densities = self.hidden.emission.log_densities(parameters)
        if (densities == densities[0]).all():  # EM could never tell such classes apart
            return self.hidden.start(
                self.hidden.random_weights(self.n_classes, self.rng), parameters
            )
        return Estimate(parameters, spatial, np.full_like(densities, 1 / self.n_classes))
