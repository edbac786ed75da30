"""The words of a cylindrical fit's report."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.report import Section
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.options import CylindricalOptions
from envbayes.models.cylindrical.plots import CONTOUR_PROBS
from envbayes.models.cylindrical.sampler.cross_validation import N_FOLDS
from envbayes.models.cylindrical.sampler.selection import Selection

COMPASS_POINTS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)
CERTAIN = 0.9  # the probability of a site's class
DIFFUSE = {"wrapped_cauchy": 0.25, "von_mises": 0.5}  # the same mean resultant length
FAMILY_NAMES = {"wrapped_cauchy": "wrapped Cauchy", "von_mises": "von Mises", "weibull": "Weibull"}
BASELINE_NAMES = {
    "one_class": "a single class",
    "independent": "classes with no spatial dependence",
}


class Wording(NamedTuple):
    """The parts of a report that depend on how the model was fitted."""

    caveat: str  # follows the first sentence of the answer
    replicates: str  # where the replicate maps come from
    method: str


class Figures(NamedTuple):
    """A report's figures. A map needs positions, and `cross_validation` that it was run."""

    map: Figure | None
    densities: Figure
    cross_validation: Figure | None
    bic: Figure
    roses: Figure


def posterior_wording(n_maps: int, agreed: bool, other_splits: pd.DataFrame) -> Wording:
    """The wording for a posterior whose chains began in so many maps, and may have `agreed`."""
    starts = "the best EM estimate"
    if n_maps > 1:
        starts = f"{n_maps} EM estimates that split the map in different ways"
    method = (
        f"The posterior was sampled from {starts}, with the field's normalising constant from path "
        "sampling. Intervals take the number of classes as known."
    )
    caveat = ""
    if not agreed:
        caveat = "The chains did not agree on one map, so these classes are a blend of several."
    elif len(other_splits):
        caveat = (
            "The map can also be split in other ways, which move up to "
            f"{other_splits.share_changed.max():.0%} of the sites. They were set aside, as their "
            f"log posterior density is lower by {other_splits.log_density_gap.min():,.0f} or more."
        )
    return Wording(caveat, "posterior predictive", method)


def estimate_wording(n_refits: int, conditional: bool) -> Wording:
    """The wording for an EM estimate. `conditional` is that of its `Bootstrap`."""
    method = "These are mean-field EM estimates, not a posterior."
    if n_refits:
        method += f" Their intervals are from {n_refits:,} refits to simulated maps."
    if n_refits and conditional:
        method += (
            " A field with the estimated dependence is nearly all one class, so those maps' labels "
            "were drawn given the data. The intervals take that map as nearly known, and "
            'method = "bayes" is the better guide to the dependence.'
        )
    return Wording(
        caveat="This is a point estimate, not a posterior.",
        replicates="simulated from the estimate",
        method=method,
    )


def answer(
    data: CylindricalData,
    selection: Selection,
    probabilities: np.ndarray,
    classes: pd.DataFrame,
    spatial: pd.Series,
    wording: Wording,
) -> list[str]:
    """The answer's paragraphs, from a result's `classes()` and `spatial_dependence()`."""
    paragraphs = [f"{_overview(probabilities)} {wording.caveat}".strip()]
    paragraphs += [_describe_class(data, k, row) for k, row in classes.iterrows()]
    if selection.n_classes > 1:
        paragraphs.append(_describe_dependence(spatial))
    paragraphs += [_describe_choice(selection), _describe_baselines(selection)]
    return [paragraph for paragraph in paragraphs if paragraph]


def sections(figures: Figures, intervals: pd.DataFrame, wording: Wording) -> list[Section]:
    """The figures and a result's `intervals()`, with their captions."""
    outer, middle, inner = map(prob_label, CONTOUR_PROBS)
    content = [
        Section(
            "The classes on the cylinder",
            f"Each density holds {inner}, {middle} and {outer} within its lines. Sites are "
            "coloured by their probability of that class, and the left and right edges join. Each "
            "has its own speed axis.",
            figures.densities,
        ),
        Section(
            "The classes' parameters",
            f"With {prob_label()} intervals, which for a direction run clockwise.",
            _parameter_table(intervals),
        ),
        *_choice_sections(figures),
        Section(
            "Does the model fit?",
            "Wedges and bars count each class's directions and speeds. Black lines span "
            f"{prob_label()} of replicate maps ({wording.replicates}), so most should end within "
            "theirs.",
            figures.roses,
        ),
    ]
    if figures.map is not None:
        caption = (
            "Colours are paler where the class is less certain. Arrows point where the flow goes, "
            "and none is drawn longer than twice the key."
        )
        content.insert(0, Section("The map", caption, figures.map))
    return content


def method(
    data: CylindricalData, options: CylindricalOptions, selection: Selection, wording: Wording
) -> list[str]:
    """The paragraphs on the model, the EM search and the estimator."""
    direction, speed = (FAMILY_NAMES.get(name, name) for name in options.families)
    model = (
        f"Each class has {direction} directions and {speed} speeds, bound by a copula. Classes "
        f"follow a Potts field whose neighbours are {data.rule}, "
        f"{data.neighbours.degrees.mean():.1f} to a site on average."
    )
    search = (
        f"BIC is that of the best of {options.n_starts} mean-field EM starts for each number of "
        "classes."
    )
    if selection.n_alike == 1 and selection.n_classes > 1:
        search += " Only one reached the chosen estimate, so more starts may find a better map."
    spurious = selection.bic.index[selection.bic.isna()]
    if len(spurious):
        search += f" With {listing(spurious)} classes, every run was spurious."
    if selection.cross_validation is not None:
        design = selection.cross_validation.attrs
        search += (
            f" Cross-validation cut the map into {design['n_blocks']} blocks, in "
            f"{design['n_layouts']} random layouts, and predicted each of {N_FOLDS} folds of them "
            "from an EM fit to the rest."
        )
    return [model, search, wording.method]


def _choice_sections(figures: Figures) -> list[Section]:
    bic_caption = "Lower is better. The grey marks are the simple baselines."
    if figures.cross_validation is None:
        return [Section("How many classes?", bic_caption, figures.bic)]
    caption = (
        "How well each number predicts blocks of the map that were left out. Higher is better. A "
        "bar is one standard error of the gap to the best, and the choice is the first to reach it."
    )
    bic_caption += " BIC did not make the choice, as on a smooth flow it always asks for more."
    return [
        Section("How many classes?", caption, figures.cross_validation),
        Section("BIC", bic_caption, figures.bic),
    ]


def _parameter_table(intervals: pd.DataFrame) -> pd.DataFrame:
    def cell(row: pd.Series) -> str:
        ends = f" ({row.lower:.3g} to {row.upper:.3g})" if np.isfinite(row.lower) else ""
        return f"{row.estimate:.3g}{ends}"

    cells = intervals.apply(cell, axis=1)
    return cells.unstack()[cells.index.unique("quantity")].reset_index()


def _overview(probabilities: np.ndarray) -> str:
    n_classes, n_sites = probabilities.shape
    if n_classes == 1:
        return f"The {n_sites:,} sites form one class."
    certain = (probabilities.max(axis=0) >= CERTAIN).mean()
    return (
        f"The {n_sites:,} sites fall into {n_classes} classes, and {certain:.0%} of them have one "
        f"with a probability of {CERTAIN} or more."
    )


def _describe_class(data: CylindricalData, k: int, row: pd.Series) -> str:
    direction_family, _ = data.emission.families
    speed = f"{row.mean_speed:.3g} {data.units}".strip()
    point = COMPASS_POINTS[round(row.direction_deg / 45) % 8]
    heading = f"towards the {point} ({row.direction_deg:.0f}°)"
    if row.concentration < DIFFUSE[direction_family]:
        heading = "in no clear direction"
    return (
        f"Class {k} has {row.share:.0%} of the sites, and moves {heading} at a mean speed of "
        f"{speed}."
    )


def _describe_dependence(spatial: pd.Series) -> str:
    text = f"The spatial dependence is {spatial.estimate:.3g}"
    if spatial.upper > spatial.lower:
        text += f" ({prob_label()} interval {spatial.lower:.3g} to {spatial.upper:.3g})"
    odds_ratio = np.exp(spatial.estimate)
    return f"{text}: each neighbour in a class multiplies its odds by {odds_ratio:.3g}."


def _describe_choice(selection: Selection) -> str:
    chosen, candidates, table = selection.n_classes, selection.bic.index, selection.cross_validation
    if np.isnan(selection.bic[chosen]):
        return "Every EM run ended with a spurious class, so the data may hold fewer classes."
    if len(candidates) == 1:
        return ""
    is_most = chosen == candidates.max()
    if table is None:
        if is_most:
            return (
                "BIC chose the most classes that were tried. A smoothly varying flow always "
                "rewards more, so read them as a summary of the map, not as distinct regimes."
            )
        return "BIC prefers that number of classes to every other that was tried."
    text = (
        f"Of {listing(candidates)} classes, {chosen} is the fewest that predicts left-out blocks "
        "of the map within one standard error of the best."
    )
    if is_most:
        text += " It is also the most that were tried, so offer more in `n_classes`."
    elif chosen > 1 and table.score[chosen] <= 0:
        text += " A single class predicts them as well, so these classes do not carry across a gap."
    return text


def _describe_baselines(selection: Selection) -> str:
    chosen_bic = selection.bic[selection.n_classes]
    if np.isnan(chosen_bic) or selection.n_classes == 1:
        return ""
    comparisons = []
    for name, baseline_bic in selection.baselines.items():
        gain = baseline_bic - chosen_bic
        if np.isfinite(gain):
            verdict = "better" if gain > 0 else "worse"
            comparisons.append(f"{abs(gain):,.0f} {verdict} than that of {BASELINE_NAMES[name]}")
    text = f"The fit's BIC is {', and '.join(comparisons)}."
    if selection.baselines["one_class"] < chosen_bic:
        text += " So these classes are not borne out: the map may well be one regime."
    return text
