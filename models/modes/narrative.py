"""The words of a modes report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.data.time.months import describe_months
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.modes.data import patterns
from envbayes.models.modes.data.terms import TREND
from envbayes.models.modes.plots import MAX_MAPS

if TYPE_CHECKING:
    from envbayes.models.modes.results.base import Drivers


def report(fit: Drivers) -> Report:
    model, gridded, shares = fit.model, fit.model.field is not None, fit.variance_shares()
    table = fit.coefficients()
    table = table[table.term.isin(fit._mapped)]
    findings = [
        _finding(
            f"Mode {mode}" if gridded else "The series",
            table[table["mode"] == mode],
            shares[shares["mode"] == str(mode)],
        )
        for mode in model.coords["mode"]
    ]
    lead = _kept(fit) if gridded else ""
    answer = [f"{lead} {findings[0]}".strip(), *findings[1:], _cautions(fit)]

    sections = []
    if gridded:
        caption = "Modes whose bars overlap are mixed up by chance, so keep or leave them together."
        sections.append(Section("How many modes?", caption, fit.plot_scree()))
    caption = "A pattern is the field's departure when its series stands at one." * gridded
    sections.append(Section("The modes" if gridded else "The series", caption, fit.plot_modes()))
    caption = (
        "For one unit of each term, with 95% intervals. Least squares ignores the errors' memory."
    )
    sections.append(Section("Drivers", caption, fit.plot_coefficients()))
    wide = shares.pivot(index="driver", columns="mode", values="mean").loc[
        shares.driver.unique(), shares["mode"].unique()
    ]
    wide = wide.map(lambda share: "" if pd.isna(share) else f"{share:.1%}")
    wide = wide.rename(columns=lambda one: one if one == "field" else f"mode {one}")
    caption = "Shares of the variance. The overlap is what correlated drivers add together."
    sections.append(Section("", caption, wide.reset_index()))
    if gridded and fit._mapped:
        caption = "For one unit of each term, through the kept modes. Hatched intervals hold zero."
        caption += " maps.nc has the other terms." * (len(fit._mapped) > MAX_MAPS)
        sections.append(Section("Effects on the map", caption, fit.plot_effects()))
    if hasattr(fit, "nested_models"):
        caption = "Each row adds a driver to the row above, and tests it."
        sections.append(Section("Nested models", caption, fit.nested_models()))
        sections.append(Section("Estimates", "", fit.summary().reset_index()))
    if model.terms.horizon(None, 1):
        caption = "Given the indices' values in those months." * bool(model.terms.lagged)
        sections.append(Section("Forecast", caption, fit.plot_forecast()))
    sections.append(Section("Residuals", "Most bars should end in the band.", fit.plot_residuals()))
    sections.append(Section("Climatology", "", fit.plot_climatology()))
    title = f"{'Modes and drivers' if gridded else 'Drivers'}, {describe_months(model.months)}"
    return Report(title, answer, sections, [_method(fit), *patterns.notes(model.prepared)])


def _kept(fit: Drivers) -> str:
    n, spectrum = len(fit._explained), fit.spectrum()
    text = f"{n} mode{'s hold' if n > 1 else ' holds'} {sum(fit._explained):.0%} of the variance."
    if n < len(spectrum) and -spectrum.explained_variance.diff()[n] < spectrum.north_error[n - 1]:
        text += " North's rule does not tell the last from the next, so its pattern is unsure."
    return text


def _finding(name: str, rows: pd.DataFrame, shares: pd.DataFrame) -> str:
    def told(row: Any) -> str:
        interval = f"{row.lower:.2g} to {row.upper:.2g}"
        unit = "a decade" if row.term == TREND else f"for one unit of {row.term}"
        return f"{'rises' if row.mean > 0 else 'falls'} by {abs(row.mean):.2g} ({interval}) {unit}"

    clear = [*map(told, rows[rows.lower * rows.upper > 0].itertuples())]
    noise = shares.set_index("driver")["mean"]["noise"]
    text = listing(clear) if clear else "has no driver or trend whose 95% interval leaves out zero"
    return f"{name} {text}. The regression leaves {min(noise, 1):.0%} of its variance."


def _cautions(fit: Drivers) -> str:
    options, text = (
        fit.model.options,
        "These are associations, and correlated indices share theirs.",
    )
    if options.trend:
        text += " A trend does not by itself show a human cause."
    if options.events:
        text += " If an event was picked from the series' own peaks, its interval means nothing."
    return text


def _method(fit: Drivers) -> str:
    model, options, text = fit.model, fit.model.options, ""
    if model.field is not None:
        turned = options.rotation == "varimax" and len(model.series) > 1
        text = (
            f"The modes are EOFs of the {'anomalies' if options.anomalies else 'raw values'}, from "
            f"their {'correlations' if options.correlations else 'covariances'}, "
            f"{'with' if options.weighted else 'without'} area weights. "
            + "After varimax their series are uncorrelated, but the patterns not orthogonal. "
            * turned
            + "Each series has an sd of one. The intervals take the patterns as known. "
        )
    if not fit.sampled:
        return f"{text}The regression is by maximum likelihood, with any free order chosen by AIC."
    return f"{text}The errors are ARMA{model.order}, and the posterior is sampled by NUTS."
