"""What follows from the draws: tables of the population and the groups, and predictions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import listing, log
from envbayes.inference.diagnostics.summary import describe_draws, interval
from envbayes.models.grouped.data.build import GroupedData
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Rows
from envbayes.models.grouped.options import LOG_DISPERSION

CHUNK = 500  # rows at a time, which bounds the memory
COLUMNS = ["mean", "median", "lower", "upper", "observation_lower", "observation_upper", "baseline"]
NEW_GROUP = -1  # in place of a fitted group's position
NEW_TERMS, REPLICATES, DONORS = range(3)  # purposes of a fit's `rng`


class GroupedDraws(NamedTuple):
    """A fit's draws, with the chains joined and any fixed parameter repeated.

    Attributes
    ----------
    population_mean, population_sd, new_group
        (draw, pooled term).
    pooled
        (draw, group, pooled term).
    unpooled
        (draw, group, unpooled term), or None if every coefficient is pooled.
    dispersion
        (draw, group), or None if there is none or it is pooled.
    """

    population_mean: np.ndarray
    population_sd: np.ndarray
    new_group: np.ndarray
    pooled: np.ndarray
    unpooled: np.ndarray | None
    dispersion: np.ndarray | None


def population_table(
    layout: Layout, draws: GroupedDraws, ess: pd.Series, baselines: xr.Dataset, prob: float
) -> pd.DataFrame:
    """Summarise the population by quantity and term. `ess` is by name in the summary."""
    terms, tables = list(layout.pooled), {}
    for name in ("population_mean", "population_sd"):
        table = describe_draws(getattr(draws, name), terms, prob)
        # A fixed parameter has no ESS, and no Monte Carlo error.
        term_ess = ess.reindex([f"{name}[{term}]" for term in terms], fill_value=np.inf)
        tables[name] = table.assign(mcse=table.sd / np.sqrt(term_ess.to_numpy()))
    tables["population_mean"]["ungrouped"] = baselines.ungrouped.to_series()
    tables["new_group"] = describe_draws(draws.new_group, terms, prob)
    return pd.concat(tables, names=["quantity", "term"])


def coefficient_table(
    data: GroupedData, draws: GroupedDraws, baselines: xr.Dataset, prob: float
) -> pd.DataFrame:
    """Summarise the groups' terms by term and group, beside each group's plain GLM."""
    layout = data.layout
    by_term = {term: draws.pooled[..., k] for k, term in enumerate(layout.pooled)}
    if draws.unpooled is not None:
        by_term |= {term: draws.unpooled[..., k] for k, term in enumerate(layout.unpooled)}
    if draws.dispersion is not None:
        by_term[LOG_DISPERSION] = np.log(draws.dispersion)
    sizes = [len(rows.response) for rows in data.groups.values()]
    tables = {
        term: describe_draws(by_term[term], list(data.groups), prob).assign(
            alone=baselines.alone.sel(term=term).to_numpy(),
            alone_sd=baselines.alone_sd.sel(term=term).to_numpy(),
            pooled=term in layout.pooled,
            n_observations=sizes,
        )
        for term in (*layout.terms, LOG_DISPERSION)
        if term in by_term
    }
    return pd.concat(tables, names=["term", "group"])


def predict(
    data: GroupedData,
    draws: GroupedDraws,
    baselines: xr.Dataset,
    rows: Rows,
    rng_for: Callable[[int], np.random.Generator],
    prob: float,
) -> pd.DataFrame:
    """The rows with their predictions. `rng_for` gives the generator for a purpose."""
    layout, family = data.layout, data.layout.distribution
    group_index = _group_index(data, rows)
    plain = baselines.sel(term=list(layout.terms))
    plain_coefficients = np.vstack([plain.alone, plain.ungrouped])  # the last serves NEW_GROUP
    rng = rng_for(REPLICATES)
    values = np.empty((len(group_index), len(COLUMNS)))
    for group in np.unique(group_index):
        coefficients, dispersion = _group_draws(layout, draws, group, rng_for)
        members = np.flatnonzero(group_index == group)
        for chunk in np.array_split(members, -(-len(members) // CHUNK)):
            design, offset, known, _ = rows.take(chunk).arrays
            predictor = coefficients @ design.T + offset
            params = layout.params(dispersion[:, None], known)
            mean = family.mean(predictor, params)
            replicates = family.draw(predictor, params, rng)
            values[chunk] = np.column_stack(
                [
                    mean.mean(axis=0),
                    np.quantile(mean, 0.5, axis=0),
                    *interval(mean, prob),
                    *interval(replicates, prob, method="inverted_cdf"),
                    family.mean(design @ plain_coefficients[group] + offset, params),
                ]
            )
    columns = dict(zip(COLUMNS, values.T, strict=True))
    return rows.frame.assign(new_group=group_index == NEW_GROUP, **columns)


def _group_index(data: GroupedData, rows: Rows) -> np.ndarray:
    """The position of each row's group among the fitted ones, or `NEW_GROUP`."""
    column = data.reader.roles.group
    if column not in rows.frame:
        return np.full(len(rows.frame), NEW_GROUP)
    names = rows.frame[column].to_numpy()
    position = {name: n for n, name in enumerate(data.groups)}
    if unknown := sorted(set(names) - set(position) - {""}):
        log.warning(f"These were not fitted, and are predicted as new groups: {listing(unknown)}.")
    return np.array([position.get(name, NEW_GROUP) for name in names], int)


def _group_draws(
    layout: Layout, draws: GroupedDraws, group: int, rng_for: Callable[[int], np.random.Generator]
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of a group's coefficients, (draw, term), and of its dispersion, (draw,).

    Terms that are not pooled have no population, so a new group takes those of a fitted group,
    its donor, which is picked afresh for each draw.
    """
    n_draws, n_groups = len(draws.pooled), draws.pooled.shape[1]
    if group == NEW_GROUP:
        pooled = draws.new_group
        donor = rng_for(DONORS).integers(n_groups, size=n_draws)
    else:
        pooled = draws.pooled[:, group]
        donor = np.full(n_draws, group)
    each_draw = np.arange(n_draws)
    terms, dispersion = pooled, np.ones(n_draws)
    if draws.unpooled is not None:
        terms = np.hstack([pooled, draws.unpooled[each_draw, donor]])
    if draws.dispersion is not None:
        dispersion = draws.dispersion[each_draw, donor]
    elif layout.dispersed:
        dispersion = np.exp(pooled[:, -1])
    return terms[:, layout.order], dispersion
