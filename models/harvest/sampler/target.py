"""Joins the compiled density to the priors, as the target of NUTS."""

from envbayes.inference.core.support import is_nested
from envbayes.inference.logp.target import Target
from envbayes.models.harvest.data.samples import HarvestData
from envbayes.models.harvest.graph import Priors, build_graph, population_priors
from envbayes.models.harvest.sampler.density import HarvestLogp
from envbayes.models.harvest.sampler.ridge import straightened


def build_targets(data: HarvestData, priors: Priors) -> Target | list[Target]:
    """A target for each population if they are independent, or else one for them all."""
    # Populations are tied together only by a prior that has a prior of its own.
    if not data.grouped or any(map(is_nested, priors.values())):
        return joint_target(data, priors)
    return [
        joint_target(data.only(group), population_priors(data, priors, group))
        for group in range(len(data.labels))
    ]


def joint_target(data: HarvestData, priors: Priors) -> Target:
    """The target of all the populations, in the ridge's coordinates where the priors suit them."""
    target = Target(build_graph(data, priors), HarvestLogp(data), adaptation="diag")
    return straightened(target, data.graph_counts, data.classes)
