"""Builds the model's frozen data from a table, and extends them by further rows."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.formulas import COLLINEAR, Formula, check_rank
from envbayes.data.tables.frames import as_table, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.inference.core.declarations import ModelData
from envbayes.inference.distributions.families import get_family
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Groups, RowReader, merge_groups, read_groups
from envbayes.models.grouped.data.scales import Scales
from envbayes.models.grouped.options import GroupedColumns, GroupedOptions

FAR_FROM_ZERO = 10  # a covariate's mean, in its sds
MIN_TRIALS = 10  # in a group, for each unpooled term; shared ones are then within about 10%


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedData(ModelData):
    """The checked observations of a grouped model.

    Attributes
    ----------
    groups
        Each group's rows, in the natural order of their names.
    layout, scales
        The terms of each group's regression, and their plausible sizes.
    reader
        Reads further rows as these were read.
    options
        The options under which they were read.
    source
        The user's table, whose other columns another formula may need, or else the saved rows.
    """

    groups: Groups
    layout: Layout
    scales: Scales
    reader: RowReader
    options: GroupedOptions
    source: Table | xr.Dataset

    @property
    def n_observations(self) -> int:
        """The number of rows in all the groups."""
        return sum(len(rows.response) for rows in self.groups.values())


type Observations = Table | xr.Dataset | GroupedData


def as_observations(
    observations: pd.DataFrame | Observations, columns: Mapping[str, str]
) -> Observations:
    """Check the form of the observations and of their columns' roles, which need no options."""
    GroupedColumns.parse(columns, "columns")
    if isinstance(observations, GroupedData | xr.Dataset):
        return observations
    return as_table(observations)[0]


def build_data(
    observations: Observations, columns: Mapping[str, str], options: GroupedOptions
) -> GroupedData:
    """Check the observations, and split them by group.

    Parameters
    ----------
    observations
        A table, a saved fit's rows, or another model's data. Those are read again only if the
        columns or options call for it, as a large table takes seconds.
    columns
        The column roles that were named. Saved rows bring their own.
    options
        The model's options.

    Returns
    -------
    GroupedData
        The groups, with their terms and scales.
    """
    if isinstance(observations, GroupedData):
        roles, source = GroupedColumns.parse(columns, "columns"), observations.source
        same_terms = options == observations.options.model_copy(update={"method": options.method})
        if same_terms and roles == observations.reader.roles:
            return observations
        table, _ = as_table(source)
    else:
        source = observations
        table, saved_roles = as_table(source)
        roles = GroupedColumns.parse({**saved_roles, **columns}, "columns")

    family, is_saved = get_family(options.family), isinstance(source, xr.Dataset)
    reader, groups, notes = read_groups(table, roles, Formula(options.formula), family, is_saved)
    layout = Layout.from_reader(reader, options)
    if len(groups) < 2:
        raise InputError(
            f"{table.source}: '{roles.group}' names only one group. Pooling needs two or more."
        )
    if layout.shared:
        _check_shared_terms(groups, layout)
        notes += _small_group_notes(groups, layout)
    notes += _covariate_notes(groups, layout)
    if isinstance(source, xr.Dataset):
        notes = list(dict.fromkeys(json.loads(source.attrs["notes"]) + notes))
    return GroupedData(
        arrays={"observations": _saved_rows(groups, roles, notes)},
        notes=tuple(notes),
        groups=groups,
        layout=layout,
        scales=Scales.from_groups(groups, layout),
        reader=reader,
        options=options,
        source=source,
    )


def add_batch(data: GroupedData, observations: pd.DataFrame | Table) -> tuple[GroupedData, Groups]:
    """The data with further rows, and those rows by group.

    The scales stay as they were: with other default priors, it would be another model.
    """
    batch, batch_notes = data.reader.observations(as_table(observations)[0])
    groups = merge_groups(data.groups, batch)
    notes = (*data.notes, *batch_notes)
    rows = _saved_rows(groups, data.reader.roles, notes)
    extended = replace(data, arrays={"observations": rows}, notes=notes, groups=groups, source=rows)
    return extended, batch


def _saved_rows(groups: Groups, roles: GroupedColumns, notes: Sequence[str]) -> xr.Dataset:
    """The rows as a fit saves them. The notes go too, as they may be about rows that do not."""
    frame = pd.concat([rows.frame for rows in groups.values()])
    return to_dataset(frame, roles.named()).assign_attrs(notes=json.dumps(notes))


def _check_shared_terms(groups: Groups, layout: Layout) -> None:
    """Refuse shared terms that the data cannot tell from others."""
    designs = [rows.design for rows in groups.values()]
    design = np.concatenate(designs)
    check_rank(design, list(layout.terms), "row")
    if not layout.unpooled:
        return
    own, shared = layout.columns(layout.unpooled), layout.columns(layout.shared)
    left = [x[:, shared] - x[:, own] @ np.linalg.lstsq(x[:, own], x[:, shared])[0] for x in designs]
    sizes = np.linalg.norm(design[:, shared], axis=0)
    is_lost = np.linalg.norm(np.concatenate(left), axis=0) < COLLINEAR * sizes
    if is_lost.any():
        raise InputError(
            f"options.shared: {listing(np.array(layout.shared)[is_lost])} cannot be told from each "
            f"group's own {listing(layout.unpooled)}. Add that to `pooled`."
        )


def _small_group_notes(groups: Groups, layout: Layout) -> list[str]:
    """A note on Neyman and Scott's (1948) bias, which doubles an effect in matched pairs."""
    trials = np.median([rows.known.sum() for rows in groups.values()])
    if layout.distribution.link != "logit" or trials >= MIN_TRIALS * len(layout.unpooled):
        return []
    return [
        f"A typical group has only {trials:g} trials for its own {listing(layout.unpooled)}, which "
        "overstates the shared terms, by up to about double. Add that to `pooled`."
    ]


def _covariate_notes(groups: Groups, layout: Layout) -> list[str]:
    """Notes on covariates that are hard to tell from the intercept."""
    designs = [rows.design for rows in groups.values()]
    design = np.concatenate(designs)
    varies = np.ptp(design, axis=0) > 0
    if varies.all():  # there is no intercept
        return []
    terms, notes = np.array(layout.terms), []
    varies &= ~np.isin(terms, layout.shared)
    is_far = varies & (np.abs(design.mean(axis=0)) > FAR_FROM_ZERO * design.std(axis=0))
    if is_far.any():
        notes.append(
            f"{listing(terms[is_far])} lies far from zero, where the intercept is measured. "
            "Centre it, as in I(year - 2000), or the fit will be slow and poorly pooled."
        )
    varies_within = np.any([np.ptp(group, axis=0) > 0 for group in designs], axis=0)
    only_between = varies & ~varies_within
    if only_between.any():
        notes.append(
            f"{listing(terms[only_between])} never varies within a group, so only differences "
            "between groups tell it from the intercept."
        )
    return notes
