"""Responses predicted for fitted groups and for new ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing, log
from envbayes.models.grouped.baselines import expected
from envbayes.models.grouped.layout import Layout
from envbayes.models.grouped.observations import Rows

if TYPE_CHECKING:
    from envbayes.models.grouped.results import GroupedFit

CHUNK = 500  # rows at a time, which bounds the memory
MAX_RATE = 1e15  # NumPy's Poisson sampler refuses much more
COLUMNS = ["mean", "median", "lower", "upper", "observation_lower", "observation_upper", "baseline"]


def predict(fit: GroupedFit, rows: Rows) -> pd.DataFrame:
    model, layout, rng = fit.model, fit.model.layout, fit.rng(1)
    role, number = model.observations.roles.group, {name: n for n, name in enumerate(model.groups)}
    names = rows.frame[role].to_numpy() if role in rows.frame else np.full(len(rows.frame), "")
    if unknown := sorted(set(names) - set(number) - {""}):
        log.warning(f"These were not fitted, and are predicted as new groups: {listing(unknown)}.")
    member = np.array([number.get(name, -1) for name in names], int)
    plain = model.prepared.sel(term=list(layout.terms))
    plain_terms = np.vstack([plain.alone, plain.ungrouped])  # the last serves a new group
    found = np.empty((len(member), len(COLUMNS)))
    for group in np.unique(member):
        coefficients, dispersion = _terms(fit, group)
        at = np.flatnonzero(member == group)
        for part in np.array_split(at, -(-len(at) // CHUNK)):
            design, offset, known, _ = rows.take(part).arrays
            predictor = coefficients @ design.T + offset
            mean = expected(layout.family, predictor, known)
            replicates = observe(layout, predictor, dispersion[:, None], known, rng)
            found[part] = np.column_stack(
                [
                    mean.mean(axis=0),
                    *np.quantile(mean, [0.5, 0.025, 0.975], axis=0),
                    *np.quantile(replicates, [0.025, 0.975], axis=0, method="inverted_cdf"),
                    expected(layout.family, design @ plain_terms[group] + offset, known),
                ]
            )
    return rows.frame.assign(new_group=member < 0, **dict(zip(COLUMNS, found.T, strict=True)))


def observe(
    layout: Layout,
    predictor: np.ndarray,
    dispersion: np.ndarray,
    known: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A draw of the response at each value of the linear predictor."""
    mean = expected(layout.family, predictor, np.ones(()))
    if layout.family == "normal":
        return rng.normal(mean, dispersion if layout.dispersed else known)
    if layout.family == "binomial":
        return rng.binomial(known.astype(np.int64), mean)
    if layout.dispersed:
        mean = rng.gamma(dispersion**-2, mean * dispersion**2)
    return rng.poisson(np.minimum(mean, MAX_RATE))


def _terms(fit: GroupedFit, group: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of a group's coefficients and dispersion. Group -1 is a new one.

    Terms that are not pooled have no population, so a new group takes those of a fitted group,
    picked afresh for each draw.
    """
    layout, every = fit.model.layout, fit.draws("pooled")
    draw = np.arange(len(every))
    donor = fit.rng(2).integers(every.shape[1], size=len(draw)) if group < 0 else group
    pooled = fit.new_group().to_numpy().reshape(len(draw), -1) if group < 0 else every[:, group]
    terms, dispersion = pooled, np.ones(len(draw))
    if layout.unpooled:
        terms = np.hstack([pooled, fit.term_draws("unpooled")[draw, donor]])
    if layout.own_dispersion:
        dispersion = fit.term_draws("dispersion")[draw, donor]
    elif layout.dispersed:
        dispersion = np.exp(pooled[:, -1])
    return terms[:, layout.order], dispersion
