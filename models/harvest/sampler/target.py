"""Joins the compiled density to the priors, as the target of NUTS."""

from envbayes.inference.core.prior_forms import Elements, PriorOrConstant, is_nested, margins
from envbayes.inference.logp.target import Target
from envbayes.models.harvest.data.samples import HarvestData
from envbayes.models.harvest.graph import Priors, build_graph, population_priors
from envbayes.models.harvest.sampler.density import HarvestLogp
from envbayes.models.harvest.sampler.ridge import straightened


def build_targets(data: HarvestData, priors: Priors) -> Target | list[Target]:
    """A target for each population if they are independent, or else one for them all."""
    if not data.grouped or not all(map(_splits_by_population, priors.values())):
        return joint_target(data, priors)
    return [
        joint_target(data.only(group), population_priors(data, priors, group))
        for group in range(len(data.labels))
    ]


def _splits_by_population(prior: PriorOrConstant) -> bool:
    """Whether it ties no populations together, and gives each the same kind of graph."""
    return not (is_nested(prior) or isinstance(prior, Elements)) and margins(prior).ndim < 2


def joint_target(data: HarvestData, priors: Priors) -> Target:
    """The target of all the populations, in the ridge's coordinates where the priors suit them."""
    target = Target(build_graph(data, priors), HarvestLogp(data), adaptation="diag")
    return straightened(target, data.graph_counts, data.classes)
