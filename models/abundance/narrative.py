"""The words of an abundance fit's report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.abundance.plots import MAX_EFFECTS
from envbayes.models.abundance.prediction.predictor import EVERYWHERE, MAX_SHARE

if TYPE_CHECKING:
    from envbayes.models.abundance.results import AbundanceFit

MAX_REGIONS = 40
FAMILIES = {
    "poisson_lognormal": "Poisson, with lognormal noise in each cell",
    "negative_binomial": "negative binomial",
    "poisson": "Poisson",
    "presence": "reduced to presence or absence",
}


def report(fit: AbundanceFit) -> Report:
    model, totals = fit.model, fit.totals()
    whole, shares = totals.loc[EVERYWHERE], fit.prediction.share_outside
    answer = [_total(fit, whole), _hull(whole, shares), _baseline(fit, whole.loc["total"])]
    sections = []
    if model.cells.axes:
        caption = (
            "A cell is outside the hull, in orange, if its prediction is less certain than that of "
            "any surveyed cell. The survey is in the first map's colours"
        )
        caption += "." if model.presence else ", with each count scaled up to its whole cell."
        sections.append(Section("Maps", caption, fit.plot_map()))
    sections.append(Section("The total", "Its posterior distribution.", fit.plot_totals()))
    if len(shares) > 1:
        table = totals.xs("total", level="part")[["n_cells", "q50", "lower", "upper", "baseline"]]
        table = table.rename(columns={"q50": "median"}).round().map("{:,.0f}".format)
        table["outside the hull"] = shares.map("{:.0%}".format)
        caption = "Lower and upper are the ends of the 95% interval. totals.csv has every region."
        sections.append(Section("Regions", caption, table[: MAX_REGIONS + 1].reset_index()))
    if model.columns:
        whose = "surveyed cells" if model.presence else "animals counted"
        caption = f"Each covariate over the map's range, with the others typical of the {whose}."
        if len(model.columns) > MAX_EFFECTS:
            caption += f" The first {MAX_EFFECTS} are shown."
        sections.append(Section("Covariates", caption, fit.plot_effects()))
    scale = f"On the {model.family.link} scale, with 95% intervals."
    sections.append(Section("Coefficients", scale, fit.coefficients().reset_index()))
    caption = f"The {'points' if model.presence else 'bars'} should mostly end within the lines."
    sections.append(Section("Does the model fit the survey?", caption, fit.plot_rootogram()))
    title = f"{'Presence' if model.presence else 'Abundance'} in {len(model.cells):,} cells"
    return Report(title, answer, sections, _method(fit))


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value < 1e12 else f"{value:.1e}"


def _estimate(row: pd.Series) -> str:
    return f"{_number(row.q50)} (95% interval {_number(row.lower)} to {_number(row.upper)})"


def _total(fit: AbundanceFit, whole: pd.DataFrame) -> str:
    cells, estimate = fit.model.cells, _estimate(whole.loc["total"])
    covered = cells.exposure.sum() / cells.area.sum()
    what = "The number of cells occupied" if fit.model.presence else "The total"
    found = "found it in" if fit.model.presence else "counted"
    return (
        f"{what} is about {estimate}. The survey covered {100 * covered:.3g}% of the habitat, in "
        f"{len(cells.surveyed):,} of {len(cells):,} cells, and {found} "
        f"{cells.count.sum():,.0f}."
    )


def _hull(whole: pd.DataFrame, shares: pd.Series) -> str:
    outside = int(whole.n_cells["outside_hull"])
    if not outside:
        return "No cell lies outside the hull, so the total does not rest on extrapolation."
    text = (
        f"The model extrapolates in the {outside:,} cell{'s' * (outside > 1)} outside the hull, "
        f"for {shares.iloc[0]:.0%} of the total. The other cells hold "
        f"{_estimate(whole.loc['inside_hull'])}."
    )
    if shares.iloc[0] > MAX_SHARE:
        text += " That is the safer figure to quote."
    if len(exposed := shares.index[1:][shares.iloc[1:] > MAX_SHARE]):
        text += f" These regions rest on it for over {MAX_SHARE:.0%}: {listing(exposed)}."
    return text


def _baseline(fit: AbundanceFit, total: pd.Series) -> str:
    how = "share of cells with a presence" if fit.model.presence else "density"
    text = (
        f"Plainly expanding the survey's {how} to the whole map gives {_number(total.baseline)} "
        f"(standard error {_number(total.baseline_se)})."
    )
    if not total.lower <= total.baseline <= total.upper:
        text += " That takes the surveyed area to be typical, which the model does not."
        if fit.model.presence and np.any(fit.model.cells.effort % 1):
            text += " It also misses what lives in the part of a cell that was not seen."
    return text


def _method(fit: AbundanceFit) -> list[str]:
    model, options = fit.model, fit.model.options
    text = (
        f"Counts are {FAMILIES[options.family]}, in proportion to the area surveyed. Every animal "
        f"in that area is taken to be seen. The terms are {listing(model.terms.names, 12)}."
    )
    if options.smooth:
        text += f" These have smooth effects: {listing(options.smooth, 12)}."
    if model.neighbours:
        moran = model.prepared["moran"].to_numpy()
        text += (
            f" The spatial effect has {len(moran)} Moran vectors, with I from {moran[0]:.2f} "
            f"to {moran[-1]:.2f}. Neighbours are {model.neighbours.rule}."
        )
    hull = "the delta method" if options.hull == "delta" else "posterior variances"
    sampler = "the paper's Gibbs sampler" if options.gibbs else "NUTS"
    return [text, f"The hull is from {hull}, and the draws are from {sampler}."]
