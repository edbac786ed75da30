"""The words of a co-location report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.colocation import plots
from envbayes.models.colocation.data.pairs import WHOLE, label
from envbayes.models.colocation.options import SCALE

if TYPE_CHECKING:
    from envbayes.models.colocation.results.fit import ColocationFit
    from envbayes.models.colocation.results.result import ColocationResult

TITLE = "Satellite against ground profiles"
COVARIANCES = (
    "Each instrument's errors are taken as uncorrelated with the mismatch. Paired differences "
    "cannot identify those covariances, so any that exist are counted as mismatch."
)
HEADINGS = {
    "n_profiles": "profiles",
    "smoothing": "least RMSE at, km",
    "rmse": "RMSE",
    "share_least": "in this share of resamples",
    "model_best": "model's best, km",
    "probability_best": "its probability",
    "model_least_mismatch": "least mismatch, km",
    "probability_least_mismatch": "its probability ",
}
MAX_ROWS, SURE = 72, 0.8


def published(fit: ColocationResult) -> Report:
    pairs, best = fit.model.pairs, fit.best()
    whole = best[best.zone == WHOLE]
    units = f" {fit.model.units}" * bool(fit.model.units)
    size = f"{whole.rmse.min():.3g}" + f" to {whole.rmse.max():.3g}" * (len(whole) > 1)
    answer = (
        f"Over the whole column of {len(pairs.overpasses):,} profiles, the two instruments are "
        f"closest when the satellite is averaged over {_choices(whole, 'smoothing')}. The RMSE is "
        f"then {size}{units}."
    )
    if len(pairs.lengths) == 1:
        answer = f"At the one length, {label(pairs.lengths[0])} km, the RMSE is {size}{units}."
    some = f" The first {plots.MAX_STATIONS} stations are shown."
    some *= len(pairs.stations) > plots.MAX_STATIONS
    bars = "Bars are 95% intervals from resampling whole profiles."
    rest = " best.csv has the other rows." * (len(best) > MAX_ROWS)
    table = best[:MAX_ROWS].drop(columns=["lower", "upper"]).rename(columns=HEADINGS)
    sections = [
        Section(
            "RMSE by smoothing length", f"Over the whole column. {bars}{some}", fit.plot_rmse()
        ),
        Section("", f'The zone "{WHOLE}" is the whole column.{rest}', table),
        Section("RMSE by station", f"A point for each length.{some}", fit.plot_stations()),
        Section("RMSE by zone", f"{bars} Each zone has its own scale.{some}", fit.plot_zones()),
        Section(
            "Stated uncertainties",
            "The satellite's are dashed, and the ground's solid. On the right, they are divided by "
            f"the mean size of the values.{some}",
            fit.plot_uncertainty(),
        ),
        Section(
            "Uncertainty budget", f"At each station's best length. {COVARIANCES}", _budget(fit)
        ),
        Section(
            "Paired profiles",
            "The overpass with the median error at each station, with one stated uncertainty to "
            "either side.",
            fit.plot_profiles(),
        ),
    ]
    method = (
        "The RMSE is over every level that both instruments have. Its intervals, from "
        f"{fit.model.options.n_bootstrap:,} resamples, treat a profile as one observation."
    )
    return Report(TITLE, [answer], sections, [method])


def posterior(fit: ColocationFit) -> Report:
    plain, best = published(fit), fit.best()
    whole, answer = best[best.zone == WHOLE], [*plain.answer]
    sections = [
        Section(
            "Mismatch",
            "What the bias and both instruments' errors leave unexplained, with 95% intervals. "
            "Each zone has its own scale.",
            fit.plot_mismatch(),
        )
    ]
    if len(fit.model.pairs.lengths) > 1:
        answer.append(_verdict(whole))
        caption = "The probability, in percent, that a length gives the least expected error."
        sections.insert(0, Section("Which length is the best?", caption, fit.plot_best()))
    bias = fit.bias()
    clear = bias[bias.lower * bias.upper > 0]
    words = "No station's bias is clearly different from zero."
    if len(clear):
        higher = (clear["mean"] > 0).sum()
        words = (
            f"Of {len(bias)} zones at the stations, the satellite reads clearly higher in "
            f"{higher}, and clearly lower in {len(clear) - higher}."
        )
    answer.append(f"{_scale(fit)} {words}".strip())
    caption = "Satellite less ground. Lower and upper are the ends of the 95% interval."
    sections.append(Section("Bias", caption, bias[:MAX_ROWS]))
    method = (
        "The model takes a difference as a bias, a mismatch and the two instruments' errors, with "
        "heavy tails. The mismatch is correlated over altitude and between lengths. Its variance "
        "is a smooth curve in the length, pooled over stations and zones, about which each profile "
        f"has its own level and tilt. {COVARIANCES}"
    )
    ordered = [*plain.sections[:2], *sections, *plain.sections[2:]]
    return Report(TITLE, answer, ordered, [*plain.method, method])


def _choices(whole: pd.DataFrame, column: str) -> str:
    stations = whole.groupby(column).station.agg(
        lambda names: listing(names).replace(", ", " and ")
    )
    if len(stations) == 1:
        return f"{label(stations.index[0])} km"
    return ", ".join(f"{label(length)} km at {names}" for length, names in stations.items())


def _verdict(whole: pd.DataFrame) -> str:
    low, high = (
        f"{one:.0%}".replace("100%", "over 99%")
        for one in whole.probability_best.agg(["min", "max"])
    )
    words = (
        f"The model, which pools the stations, puts the best at {_choices(whole, 'model_best')}, "
        f"with a probability of {low}{f' to {high}' * (low != high)}."
    )
    if len(doubtful := whole.station[whole.probability_best < SURE]):
        words += f" At {listing(doubtful)}, other lengths may do as well."
    if (whole.model_best != whole.model_least_mismatch).any():
        words += (
            " Averaging also damps the satellite's noise; the mismatch alone is least at "
            f"{_choices(whole, 'model_least_mismatch')}."
        )
    return words


def _scale(fit: ColocationFit) -> str:
    if SCALE not in fit.idata["posterior"]:
        return ""
    row = fit.parameters().loc[SCALE]
    return (
        f"The satellite's errors are about {row['mean']:.2f} times as large as it states (95% "
        f"interval {row.lower:.2f} to {row.upper:.2f})."
    )


def _budget(fit: ColocationResult) -> pd.DataFrame:
    table = fit.budget().merge(fit.best()[["station", "zone", "smoothing"]])
    table = table[table.zone == WHOLE].drop(columns="zone")
    return table.rename(columns=lambda name: name.replace("_", " "))
