"""The groups that a fit gains on request, and how they sit beside its posterior."""

import numpy as np
import xarray as xr

PRIOR_GROUPS = "prior", "prior_predictive"
BY_DRAW = "posterior_predictive", "log_likelihood", "log_prior"  # these go stale with the posterior
# ArviZ's `plot_prior_posterior` joins the two along a new dim "group", which neither may have.
GROUP_DIM, ARVIZ_GROUP_DIM = "group", "group_name"


def for_arviz(draws: xr.Dataset) -> xr.Dataset:
    """A prior or a posterior, with any dim `GROUP_DIM` renamed."""
    return draws.rename({GROUP_DIM: ARVIZ_GROUP_DIM}) if GROUP_DIM in draws.dims else draws


def match_prior(idata: xr.DataTree) -> None:
    """Rename the posterior's `GROUP_DIM` in place, if a prior beside it has had that done.

    Without a prior it keeps its name, which programs select by.
    """
    prior, posterior = (idata.children.get(name) for name in ("prior", "posterior"))
    if prior and posterior and ARVIZ_GROUP_DIM in prior.dims and GROUP_DIM in posterior.dims:
        idata["posterior"] = for_arviz(posterior.to_dataset())


def as_sampled(idata: xr.DataTree) -> xr.DataTree:
    """A copy of a fit's groups, without those that it gained on request."""
    groups = {
        name: node.to_dataset().copy()
        for name, node in idata.children.items()
        if name not in (*PRIOR_GROUPS, *BY_DRAW)
    }
    if ARVIZ_GROUP_DIM in groups["posterior"].dims:
        groups["posterior"] = groups["posterior"].rename({ARVIZ_GROUP_DIM: GROUP_DIM})
    return xr.DataTree.from_dict(groups)


def at_draws(idata: xr.DataTree, draws: np.ndarray) -> xr.DataTree:
    """A copy with only the posterior draws of these labels. A group that lacks any is left out."""
    groups = {}
    for name, node in idata.children.items():
        group = node.to_dataset()
        if name in PRIOR_GROUPS or "draw" not in group.dims:
            groups[name] = group
        elif np.isin(draws, group["draw"]).all():
            groups[name] = group.sel(draw=draws)
    return xr.DataTree.from_dict(groups)
