"""Responses predicted for fitted groups and for new ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing, log
from envbayes.models.grouped.data.observations import Rows

if TYPE_CHECKING:
    from envbayes.models.grouped.results import GroupedFit

CHUNK = 500  # rows at a time, which bounds the memory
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
    family, found = layout.distribution, np.empty((len(member), len(COLUMNS)))
    for group in np.unique(member):
        coefficients, dispersion = _terms(fit, group)
        at = np.flatnonzero(member == group)
        for part in np.array_split(at, -(-len(at) // CHUNK)):
            design, offset, known, _ = rows.take(part).arrays
            predictor = coefficients @ design.T + offset
            params = layout.params(dispersion[:, None], known)
            mean, replicates = family.mean(predictor, params), family.draw(predictor, params, rng)
            found[part] = np.column_stack(
                [
                    mean.mean(axis=0),
                    *np.quantile(mean, [0.5, 0.025, 0.975], axis=0),
                    *np.quantile(replicates, [0.025, 0.975], axis=0, method="inverted_cdf"),
                    family.mean(design @ plain_terms[group] + offset, params),
                ]
            )
    return rows.frame.assign(new_group=member < 0, **dict(zip(COLUMNS, found.T, strict=True)))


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
