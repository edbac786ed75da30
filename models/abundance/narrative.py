"""The words of an abundance fit's report."""

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.abundance import plots
from envbayes.models.abundance.data.survey import AbundanceData
from envbayes.models.abundance.options import AbundanceOptions
from envbayes.models.abundance.prediction.criticism import Replicates
from envbayes.models.abundance.prediction.totals import EVERYWHERE, MAX_SHARE_OUTSIDE, Prediction

MAX_REGIONS_SHOWN = 40
FAMILY_PHRASES = {
    "poisson_lognormal": "Poisson, with lognormal noise in each cell",
    "negative_binomial": "negative binomial",
    "poisson": "Poisson",
    "presence": "reduced to presence or absence",
}


def build_report(
    data: AbundanceData,
    prepared: xr.Dataset,
    options: AbundanceOptions,
    *,
    prediction: Prediction,
    coefficients: pd.DataFrame,
    effects: pd.DataFrame,
    replicates: Replicates,
) -> Report:
    """Put a fit's results into words, figures and tables.

    Parameters
    ----------
    data, prepared, options
        The model's, with the options resolved.
    prediction, coefficients, effects, replicates
        The fit's.

    Returns
    -------
    Report
    """
    cells, presence = data.cells, data.presence
    totals, shares = prediction.totals(), prediction.share_outside
    whole_map = totals.loc[EVERYWHERE]
    answer = [
        _describe_total(data, whole_map.loc["total"]),
        _describe_hull(whole_map, shares),
        _describe_baseline(data, whole_map.loc["total"]),
    ]
    sections = []
    if cells.positions:
        caption = (
            "A cell is outside the hull, in orange, if its prediction is less certain than that of "
            "any surveyed cell. The survey is in the first map's colours"
        )
        caption += "." if presence else ", with each count scaled up to its whole cell."
        sections.append(Section("Maps", caption, plots.maps(cells, prediction.cells(), presence)))
    figure = plots.totals(prediction, presence)
    sections.append(Section("The total", "Its posterior distribution.", figure))
    if len(shares) > 1:
        sections.append(_regions_section(totals, shares))
    if data.covariates:
        sections.append(_covariates_section(data, effects))
    caption = f"On the {data.family.link} scale, with {prob_label()} intervals."
    sections.append(Section("Coefficients", caption, coefficients.reset_index()))
    caption = f"The {'points' if presence else 'bars'} should mostly end within the lines."
    figure = plots.predictive_check(replicates, presence)
    sections.append(Section("Does the model fit the survey?", caption, figure))
    title = f"{'Presence' if presence else 'Abundance'} in {len(cells):,} cells"
    return Report(title, answer, sections, _describe_method(data, prepared, options))


def _regions_section(totals: pd.DataFrame, shares: pd.Series) -> Section:
    table = totals.xs("total", level="part")[["n_cells", "q50", "lower", "upper", "baseline"]]
    table = table.rename(columns={"q50": "median"}).round().map("{:,.0f}".format)
    table["outside the hull"] = shares.map("{:.0%}".format)
    caption = (
        f"Lower and upper are the ends of the {prob_label()} interval. totals.csv has every region."
    )
    return Section("Regions", caption, table[: MAX_REGIONS_SHOWN + 1].reset_index())


def _covariates_section(data: AbundanceData, effects: pd.DataFrame) -> Section:
    whose = "surveyed cells" if data.presence else "animals counted"
    caption = f"Each covariate over the map's range, with the others typical of the {whose}."
    if len(data.covariates) > plots.MAX_EFFECTS:
        caption += f" The first {plots.MAX_EFFECTS} are shown."
    return Section("Covariates", caption, plots.effects(effects, data.cells, data.presence))


def _number(value: float) -> str:
    """A total, to three significant figures."""
    if value >= 1e12:
        return f"{value:.1e}"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}"


def _estimate(total: pd.Series) -> str:
    ends = f"{_number(total.lower)} to {_number(total.upper)}"
    return f"{_number(total.q50)} ({prob_label()} interval {ends})"


def _describe_total(data: AbundanceData, total: pd.Series) -> str:
    cells = data.cells
    covered = cells.exposure.sum() / cells.area.sum()
    subject = "The number of cells occupied" if data.presence else "The total"
    verb = "found it in" if data.presence else "counted"
    return (
        f"{subject} is about {_estimate(total)}. The survey covered {100 * covered:.3g}% of the "
        f"habitat, in {len(cells.surveyed):,} of {len(cells):,} cells, and {verb} "
        f"{cells.count.sum():,.0f}."
    )


def _describe_hull(whole_map: pd.DataFrame, shares: pd.Series) -> str:
    n_outside = int(whole_map.n_cells["outside_hull"])
    if not n_outside:
        return "No cell lies outside the hull, so the total does not rest on extrapolation."
    noun = "cell" if n_outside == 1 else "cells"
    text = (
        f"The model extrapolates in the {n_outside:,} {noun} outside the hull, for "
        f"{shares.iloc[0]:.0%} of the total. The other cells hold "
        f"{_estimate(whole_map.loc['inside_hull'])}."
    )
    if shares.iloc[0] > MAX_SHARE_OUTSIDE:
        text += " That is the safer figure to quote."
    regions = shares.index[1:][shares.iloc[1:] > MAX_SHARE_OUTSIDE]
    if len(regions):
        text += f" These regions rest on it for over {MAX_SHARE_OUTSIDE:.0%}: {listing(regions)}."
    return text


def _describe_baseline(data: AbundanceData, total: pd.Series) -> str:
    statistic = "share of cells with a presence" if data.presence else "density"
    text = (
        f"Plainly expanding the survey's {statistic} to the whole map gives "
        f"{_number(total.baseline)} (standard error {_number(total.baseline_se)})."
    )
    if not total.lower <= total.baseline <= total.upper:
        text += " That takes the surveyed area to be typical, which the model does not."
        if data.presence and np.any(data.cells.effort % 1):
            text += " It also misses what lives in the part of a cell that was not seen."
    return text


def _describe_method(
    data: AbundanceData, prepared: xr.Dataset, options: AbundanceOptions
) -> list[str]:
    text = (
        f"Counts are {FAMILY_PHRASES[options.family]}, in proportion to the area surveyed. Every "
        f"animal in that area is taken to be seen. The terms are {listing(data.terms.names, 12)}."
    )
    if options.smooth:
        text += f" These have smooth effects: {listing(options.smooth, 12)}."
    if data.neighbours is not None:
        moran = prepared["moran"].to_numpy()
        text += (
            f" The spatial effect has {len(moran)} Moran vectors, with I from {moran[0]:.2f} "
            f"to {moran[-1]:.2f}. Neighbours are {data.neighbours.rule}."
        )
    hull = "the delta method" if options.hull == "delta" else "posterior variances"
    sampler = "the paper's Gibbs sampler" if options.method == "gibbs" else "NUTS"
    return [text, f"The hull is from {hull}, and the draws are from {sampler}."]
