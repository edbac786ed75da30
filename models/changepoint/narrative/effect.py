"""The words of a report on a known intervention."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from envbayes.data.tables.transforms import Transform
from envbayes.inference.diagnostics.summary import prob_label
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.changepoint.data.intervention import Comparison
from envbayes.models.changepoint.data.placebos import CONTROL_STATION, EARLIER_DATE

METHOD = (
    "The counterfactual is the control stations' daily mean, plus a forecast of the treated "
    "stations' difference from it. That is learnt from the days before the intervention alone: its "
    "yearly and weekly cycles, how it follows the controls and any covariates, its passing swings "
    "and its lasting drift. The effect is all that set the treated stations apart from then on, "
    "and it assumes that the intervention left the controls alone."
)


def build_report(
    comparison: Comparison,
    transform: Transform,
    effect: pd.DataFrame,
    placebos: pd.DataFrame,
    figures: tuple[Figure, Figure],
) -> Report:
    """The intervention's part of a report. `figures` are those of the effect and the placebos."""
    row = effect.iloc[0]
    answer = [_describe_effect(comparison, row, transform), _describe_placebos(row, placebos)]
    caption = (
        "The counterfactual is what the treated stations would have read without the intervention. "
        "Before it, the two should agree."
    )
    sections = [
        Section("The intervention's effect", caption, figures[0]),
        Section("", "On the scale of the transformed readings, and in any percent.", effect),
    ]
    if len(placebos):
        caption = (
            f"The same estimate where nothing was done. Bars are {prob_label()} intervals, so "
            "about one in twenty should miss zero."
        )
        sections.append(Section("Placebos", caption, figures[1]))
    return Report(f"The effect of the intervention of {row.start}", answer, sections, [METHOD])


def join_reports(effect: Report, changes: Report) -> Report:
    """The intervention's report, followed by that of the search for change points."""
    search, *rest = changes.answer
    return Report(
        effect.title,
        [*effect.answer, f"A search that is not told the date gives this. {search}", *rest],
        [*effect.sections, *changes.sections],
        [*effect.method, *changes.method],
    )


def _describe_effect(comparison: Comparison, effect: pd.Series, transform: Transform) -> str:
    def size(value: float) -> str:
        return f"{np.expm1(value):+.1%}" if transform.startswith("log") else f"{value:+.3g}"

    n_treated, n_controls = len(comparison.treated), len(comparison.controls)
    treated = f"the {n_treated} treated stations" if n_treated > 1 else "the treated station"
    controls = f"{n_controls} control stations" if n_controls > 1 else "one control station"
    scale = " in the readings' square root" if transform == "sqrt" else ""
    verdict = "That cannot be told from no effect."
    if effect.upper < 0 or effect.lower > 0:
        verdict = f"That is a clear {'fall' if effect.upper < 0 else 'rise'}."
    return (
        f"From {effect.start} to {effect.end}, the effect on {treated} was {size(effect['mean'])}"
        f"{scale} ({prob_label()} interval {size(effect.lower)} to {size(effect.upper)}), against "
        f"a counterfactual from {controls}. {verdict} The plain difference in differences is "
        f"{size(effect.raw)}."
    )


def _describe_placebos(effect: pd.Series, placebos: pd.DataFrame) -> str:
    if placebos.empty:
        return "No placebo could be run: that needs a longer record before, or more controls."
    counts = []
    for kind in (EARLIER_DATE, CONTROL_STATION):
        if len(rows := placebos[placebos.kind == kind]):
            counts.append(f"{rows.excludes_zero.sum()} of {len(rows)} at {kind}s")
    n_as_large = (placebos["mean"].abs() >= abs(effect["mean"])).sum()
    return (
        f"Of the placebos, where nothing was done, {' and '.join(counts)} show a clear effect. "
        f"{n_as_large or 'None'} of them {'are' if n_as_large > 1 else 'is'} as large as the "
        "intervention's."
    )
