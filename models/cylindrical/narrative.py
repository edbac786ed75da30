"""The words of a cylindrical fit's report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.reporting.report import Report, Section

if TYPE_CHECKING:
    from envbayes.models.cylindrical.results.result import CylindricalFit

POINTS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)
CERTAIN = 0.9
DIFFUSE = {"wrapped_cauchy": 0.25, "von_mises": 0.5}  # the same mean resultant length
FAMILIES = {"wrapped_cauchy": "wrapped Cauchy", "von_mises": "von Mises", "weibull": "Weibull"}


def report(fit: CylindricalFit) -> Report:
    model = fit.model
    classes = [_class(fit, k, row) for k, row in fit.classes().iterrows()]
    answer = [_overview(fit), *classes, _dependence(fit), _choice(fit)]
    source = "posterior predictive" if fit.sampled else "simulated from the estimate"
    sections = [
        Section(
            "The classes on the cylinder",
            "Each density holds 50%, 80% and 95% within its lines. Sites are coloured by their "
            "probability of that class, and the left and right edges join. Each has its own "
            "speed axis.",
            fit.plot_densities(),
        ),
        Section(
            "The classes' parameters",
            "With 95% intervals, which for a direction run clockwise.",
            _parameters(fit),
        ),
        Section(
            "How many classes?",
            "Lower is better. The grey marks are the simple baselines.",
            fit.plot_bic(),
        ),
        Section(
            "Does the model fit?",
            f"Wedges and bars count each class's directions and speeds. Black lines span 95% of "
            f"replicate maps ({source}), so most should end within theirs.",
            fit.plot_roses(),
        ),
    ]
    if model.sites.axes:
        caption = (
            "Colours are paler where the class is less certain. Arrows point where the flow goes, "
            "and none is drawn longer than twice the key."
        )
        sections.insert(0, Section("The map", caption, fit.plot_map()))
    return Report(
        "Regimes of direction and speed", list(filter(None, answer)), sections, _method(fit)
    )


def _parameters(fit: CylindricalFit) -> pd.DataFrame:
    def cell(row: pd.Series) -> str:
        ends = f" ({row.lower:.3g} to {row.upper:.3g})" if np.isfinite(row.lower) else ""
        return f"{row.estimate:.3g}{ends}"

    cells = fit.intervals().apply(cell, axis=1)
    return cells.unstack()[cells.index.unique("quantity")].reset_index()


def _overview(fit: CylindricalFit) -> str:
    n_classes, n_sites = fit.probabilities.shape
    if n_classes == 1:
        text = f"The {n_sites:,} sites form one class."
    else:
        certain = (fit.probabilities.max(axis=0) >= CERTAIN).mean()
        text = (
            f"The {n_sites:,} sites fall into {n_classes} classes, and {certain:.0%} of them have "
            f"one with a probability of {CERTAIN} or more."
        )
    return text if fit.sampled else f"{text} This is a point estimate, not a posterior."


def _class(fit: CylindricalFit, k: int, row: pd.Series) -> str:
    speed = f"{row.mean_speed:.3g} {fit.model.sites.units}".strip()
    way = f"towards the {POINTS[round(row.direction_deg / 45) % 8]} ({row.direction_deg:.0f}°)"
    if row.concentration < DIFFUSE[fit.model.options.direction_family]:
        way = "in no clear direction"
    return (
        f"Class {k} has {row.share:.0%} of the sites, and moves {way} at a mean speed of {speed}."
    )


def _dependence(fit: CylindricalFit) -> str:
    if fit.model.n_classes == 1:
        return ""
    found = fit.spatial_dependence()
    text = f"The spatial dependence is {found.estimate:.3g}"
    if found.upper > found.lower:
        text += f" (95% interval {found.lower:.3g} to {found.upper:.3g})"
    return f"{text}: each neighbour in a class multiplies its odds by {np.exp(found.estimate):.3g}."


def _choice(fit: CylindricalFit) -> str:
    bic, chosen, baselines = fit.bic(), fit.model.n_classes, fit.baselines()
    if np.isnan(bic[chosen]):
        return "Every EM run ended with a spurious class, so the data may hold fewer classes."
    if chosen == 1:
        return "BIC prefers that to every other number that was tried." if len(bic) > 1 else ""
    names = {"one_class": "a single class", "independent": "classes with no spatial dependence"}
    gains = [
        f"{abs(gap):,.0f} {'better' if gap > 0 else 'worse'} than that of {names[name]}"
        for name, value in baselines.items()
        if np.isfinite(gap := value - bic[chosen])
    ]
    text = f"The fit's BIC is {', and '.join(gains)}."
    if baselines["one_class"] < bic[chosen]:
        return f"{text} So these classes are not borne out: the map may well be one regime."
    if len(bic) > 1 and chosen == bic.index.max():
        text += (
            " BIC chose the most classes that were tried. A smoothly varying flow always rewards "
            "more, so read them as a summary of the map rather than as distinct regimes."
        )
    return text


def _method(fit: CylindricalFit) -> list[str]:
    sites, options, bic = fit.model.sites, fit.model.options, fit.bic()
    direction, speed = (FAMILIES.get(name, name) for name in options.families)
    model = (
        f"Each class has {direction} directions and {speed} speeds, bound by a copula. Classes "
        f"follow a Potts field whose neighbours are {sites.rule}, "
        f"{sites.neighbours.degrees.mean():.1f} to a site on average."
    )
    search = (
        f"BIC is that of the best of {options.n_starts} mean-field EM starts for each number of "
        "classes."
    )
    if fit.model.prepared["n_alike"] == 1 < fit.model.n_classes:
        search += " Only one reached the chosen estimate, so more starts may find a better map."
    if bic.isna().any():
        search += f" With {listing(bic.index[bic.isna()])} classes, every run was spurious."
    return [model, search, fit.method()]
