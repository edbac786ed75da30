"""The groups and batches of a grouped model, as the recursive samplers take them."""

from collections.abc import Callable
from functools import partial

import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.tables.frames import as_table
from envbayes.data.tables.tables import Table
from envbayes.inference.core.graphs import digest
from envbayes.inference.core.prior_tables import dump_prior
from envbayes.inference.recursive.estimators import PendingUpdate
from envbayes.inference.recursive.first_stage import Group
from envbayes.models.grouped.data.build import GroupedData
from envbayes.models.grouped.data.observations import Groups, RowReader, Rows
from envbayes.models.grouped.graph import hierarchy
from envbayes.models.grouped.graph.hierarchy import Priors
from envbayes.models.grouped.options import GROUP_PARAMETERS


def first_stage_groups(data: GroupedData, priors: Priors) -> dict[str, Group]:
    """Each group's graph, with the key under which its draws are stored."""
    # The key leaves out the population's priors, and the working prior, which cancels.
    group_priors = [dump_prior(priors.get(name, 0)) for name in GROUP_PARAMETERS]
    common = digest(data.layout, group_priors)
    build = _graph_of_rows(data, priors)
    return {
        name: Group([partial(build, rows)], digest(common, rows.key))
        for name, rows in data.groups.items()
    }


def plan_update(
    data: GroupedData, priors: Priors, idata: xr.DataTree, batch: Groups
) -> PendingUpdate:
    """Describe the update of `idata`, the posterior given `data`, by a batch of further rows."""
    fitted, build = first_stage_groups(data, priors), _graph_of_rows(data, priors)
    earlier = {
        name: Group([*fitted[name].models, partial(build, rows)], fitted[name].key)
        for name, rows in batch.items()
        if name in fitted
    }
    batch_graph = None
    if batch.keys() <= fitted.keys():
        batch_graph = partial(hierarchy.joint, data.layout, priors, list(data.groups), batch)
    return PendingUpdate(idata, batch_graph, earlier)


def group_model(data: GroupedData, priors: Priors) -> Callable[[pd.DataFrame | Table], pm.Model]:
    """A function from one group's table to its graph, as `TwoStage` takes it."""
    return partial(_graph_of_table, data.reader, _graph_of_rows(data, priors))


def _graph_of_rows(data: GroupedData, priors: Priors) -> Callable[[Rows], pm.Model]:
    working = data.scales.working_prior(data.layout.pooled)
    return partial(hierarchy.group, data.layout, priors, working)


def _graph_of_table(
    reader: RowReader, build: Callable[[Rows], pm.Model], observations: pd.DataFrame | Table
) -> pm.Model:
    groups, _ = reader.observations(as_table(observations)[0])
    return build(Rows.join(groups.values()))
