"""A fit's draws, with their tables of the population and the groups, and predictions."""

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

    A last axis is empty where the model has no such terms.

    Attributes
    ----------
    population_mean, population_sd
        (draw, pooled term).
    population_correlation
        (draw, pair).
    shared
        (draw, shared term).
    pooled, unpooled
        (draw, group, term of that kind).
    dispersion
        (draw, group). It is one where the family has none.
    """

    population_mean: np.ndarray
    population_sd: np.ndarray
    population_correlation: np.ndarray
    shared: np.ndarray
    pooled: np.ndarray
    unpooled: np.ndarray
    dispersion: np.ndarray

    def population_cov(self) -> np.ndarray:
        """The pooled terms' covariance, (draw, term, term)."""
        sd = self.population_sd
        return self._correlation() * sd[:, :, None] * sd[:, None, :]

    def new_group(self, rng: np.random.Generator) -> np.ndarray:
        """The pooled terms of a group that has not been seen, (draw, term)."""
        normal = rng.standard_normal((*self.population_sd.shape, 1))
        correlated = (np.linalg.cholesky(self._correlation()) @ normal)[..., 0]
        return self.population_mean + self.population_sd * correlated

    def typical_terms(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Each group's mean coefficients in the design's order, and its typical dispersion."""
        shared = np.tile(self.shared.mean(axis=0), (self.pooled.shape[1], 1))
        terms = np.hstack([self.pooled.mean(axis=0), self.unpooled.mean(axis=0), shared])
        return terms[:, layout.order], np.sqrt((self.dispersion**2).mean(axis=0))

    def by_quantity(self, layout: Layout) -> dict[str, pd.DataFrame]:
        """The draws of each quantity that is about all the groups, with a column for each term."""
        terms = {
            "population_mean": layout.pooled,
            "population_sd": layout.pooled,
            "population_correlation": layout.pairs,
            "shared": layout.shared,
        }
        return {
            name: pd.DataFrame(getattr(self, name), columns=list(labels))
            for name, labels in terms.items()
            if labels
        }

    def _correlation(self) -> np.ndarray:
        n_draws, size = self.population_sd.shape
        matrix = np.tile(np.eye(size), (n_draws, 1, 1))
        if self.population_correlation.size:
            first, second = np.triu_indices(size, 1)
            matrix[:, first, second] = matrix[:, second, first] = self.population_correlation
        return matrix


def population_table(
    layout: Layout,
    draws: GroupedDraws,
    new_group: np.ndarray,
    ess: pd.Series,
    plain: pd.DataFrame,
    prob: float,
) -> pd.DataFrame:
    """Summarise the population by quantity and term.

    `ess` is by name in the summary, and `plain` has the simpler estimates of each term.
    """
    by_quantity = draws.by_quantity(layout)
    if layout.shares_dispersion:
        by_quantity["dispersion"] = pd.DataFrame({"shared": draws.dispersion[:, 0]})
        ess = ess.rename({"dispersion": "dispersion[shared]"})
    tables = {}
    for name, values in by_quantity.items():
        table = describe_draws(values.to_numpy(), list(values), prob)
        # A fixed parameter has no ESS, and no Monte Carlo error.
        term_ess = ess.reindex([f"{name}[{term}]" for term in values], fill_value=np.inf)
        table["mcse"] = table.sd / np.sqrt(term_ess.to_numpy())
        tables[name] = table.join(plain) if name in ("population_mean", "shared") else table
    tables["new_group"] = describe_draws(new_group, list(layout.pooled), prob)
    return pd.concat(tables, names=["quantity", "term"])


def coefficient_table(
    data: GroupedData, draws: GroupedDraws, baselines: xr.Dataset, prob: float
) -> pd.DataFrame:
    """Summarise the groups' terms by term and group, beside each group's plain GLM."""
    layout = data.layout
    by_term = {term: draws.pooled[..., k] for k, term in enumerate(layout.pooled)}
    by_term |= {term: draws.unpooled[..., k] for k, term in enumerate(layout.unpooled)}
    if layout.has_unpooled_dispersion and not layout.shares_dispersion:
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
        pooled = draws.new_group(rng_for(NEW_TERMS))
        donor = rng_for(DONORS).integers(n_groups, size=n_draws)
    else:
        pooled = draws.pooled[:, group]
        donor = np.full(n_draws, group)
    each_draw = np.arange(n_draws)
    terms = np.hstack([pooled, draws.unpooled[each_draw, donor], draws.shared])
    if layout.pools_dispersion:
        return terms[:, layout.order], np.exp(pooled[:, -1])
    return terms[:, layout.order], draws.dispersion[each_draw, donor]
