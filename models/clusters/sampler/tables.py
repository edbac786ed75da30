"""What a scan found, as tables, and as the groups that a fit keeps."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.inference.diagnostics.summary import DEFAULT_PROB
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.clusters.data.windows import Cylinder
from envbayes.models.clusters.sampler.quadrature import WindowPosterior
from envbayes.models.clusters.sampler.quadrature_kernels import DIC, RESULTS
from envbayes.models.clusters.sampler.replicates import KULLDORFF, MODEL, p_values
from envbayes.models.clusters.sampler.scanner import Scanner
from envbayes.models.clusters.sampler.selection import Selection, membership
from envbayes.models.clusters.sampler.statistic import Statistic, leading_cylinders

type Row = dict[str, str | float]

MAX_ROWS = 20_000_000
BYTES_PER_ROW = 200
MEMBERSHIP_STREAM = 4  # tells these random numbers from others of the same seed


def posterior_row(scanner: Scanner, window: WindowPosterior, prob: float) -> Row:
    """A window's place, cases and posterior."""
    results = window.results
    lower, upper = window.interval(prob)
    return _place_row(scanner, window.cylinder) | {
        "dic": results["dic"],
        "log_risk": results["log_risk"],
        "log_risk_sd": results["log_risk_sd"],
        "log_risk_lower": lower,
        "log_risk_upper": upper,
        "prob_no_excess": results["prob_no_excess"],
        "log_marginal_likelihood": scanner.quadrature.null_evidence + results["log_bayes_factor"],
        "log_bayes_factor": results["log_bayes_factor"],
    }


def cluster_table(
    scanner: Scanner, selection: Selection, maxima: np.ndarray, prob: float = DEFAULT_PROB
) -> pd.DataFrame:
    """The selected clusters, each tested against the (replicate, 2) largest statistics."""
    table = _numbered([posterior_row(scanner, cluster, prob) for cluster in selection.clusters])
    table.insert(table.columns.get_loc("dic") + 1, "adjusted_dic", selection.adjusted_dic)
    alpha = scanner.options.alpha
    return _tested(table, scanner.statistic, selection.cylinders, maxima[:, MODEL], alpha)


def scan_groups(scanner: Scanner, sampler: Sampler, progressbar: bool) -> dict[str, xr.Dataset]:
    """Scan the map and its replicates, for the groups `scan`, `clusters` and `kulldorff`."""
    selection = scanner.select(progressbar)
    _, maxima, replicate_seconds = scanner.replicates(sampler, progressbar)
    started = time.perf_counter()
    options, windows, data = scanner.options, scanner.windows, scanner.data

    kulldorff = scanner.null.kulldorff(data.areas.cases)
    if scanner.null.is_kulldorffs:
        circles = scanner.leaders
    else:
        circles = leading_cylinders(kulldorff, windows, data.intervals, options.max_clusters)
    circles = circles or scanner.cylinders  # a map may have no such rate anywhere
    baseline = _numbered([_place_row(scanner, circle) for circle in circles])
    baseline = _tested(baseline, kulldorff, circles, maxima[:, KULLDORFF], options.alpha)

    rng = np.random.default_rng([sampler.seed or 0, MEMBERSHIP_STREAM])
    n_slots = max(options.max_clusters, int(4 * options.prior_clusters), 10)
    prob_cluster, prob_count = membership(
        windows, selection.log_excess, options.prior_clusters, n_slots, rng
    )
    scan = xr.Dataset(
        {
            "maxima": (("replicate", "statistic"), maxima),
            "prob_cluster": ("area", prob_cluster),
            "prob_count": ("count", prob_count),
        },
        {"area": data.areas.ids, "statistic": ["model", "kulldorff"], "count": range(n_slots + 1)},
        {
            "n_windows": len(windows.order) * len(data.intervals),
            "n_distinct_windows": int(windows.kept.sum()) * len(data.intervals),
            "null_dic": scanner.quadrature.null_dic,
            "null_log_marginal_likelihood": scanner.quadrature.null_evidence,
            "level": scanner.level,
            "replicate_seconds": replicate_seconds + time.perf_counter() - started,
            "scan_statistic": "conditional" if scanner.rule.is_conditional else "offset",
        },
    )
    return {
        "scan": scan,
        "clusters": _as_group(cluster_table(scanner, selection, maxima), scanner.cylinders),
        "kulldorff": _as_group(baseline, circles),
    }


def stored_table(idata: xr.DataTree, group: str) -> pd.DataFrame:
    """The table in the group `clusters` or `kulldorff`."""
    return idata[group].to_dataset().drop_vars(["members", "interval"]).to_dataframe()


def stored_cylinders(idata: xr.DataTree, group: str) -> list[Cylinder]:
    """The cylinders in the group `clusters` or `kulldorff`."""
    stored = idata[group].to_dataset()
    memberships = np.split(stored["members"].to_numpy(), stored["size"].to_numpy().cumsum()[:-1])
    return [
        Cylinder(members, first, end)
        for members, (first, end) in zip(memberships, stored["interval"].to_numpy(), strict=True)
    ]


def window_table(scanner: Scanner, best: int | None) -> pd.DataFrame:
    """Every distinct window by rising DIC, or the `best` so many."""
    windows, areas, intervals = scanner.windows, scanner.data.areas, scanner.data.intervals
    n_rows = best or int(windows.kept.sum()) * len(intervals)
    if n_rows > MAX_ROWS:
        raise InputError(
            f"{n_rows:,} windows would need {n_rows * BYTES_PER_ROW / 1e9:,.0f} GB. Ask for the "
            "best of them, as in `windows(1000)`."
        )
    parts = []
    for interval, span, results in scanner.quadrature.scan():
        first, end = intervals[interval]
        if span.start == 0:  # an interval's first block
            observed = windows.sums(areas.cases[:, first:end].sum(axis=1))
            expected = windows.sums(scanner.expected[:, first:end].sum(axis=1))
        kept = np.flatnonzero(windows.kept[span])
        kept = kept[np.argsort(results[DIC, kept], kind="stable")[:best]]
        indices = span.start + kept
        columns = {
            "centre": pd.Categorical.from_codes(windows.centre(indices), areas.ids),
            "size": windows.sizes[indices],
        }
        if areas.has_times:
            columns |= {"start": areas.times[first], "end": areas.times[end - 1]}
        columns |= {"observed": observed[indices], "expected": expected[indices]}
        columns |= dict(zip(RESULTS, results[:, kept], strict=True))
        del columns["log_excess"]
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts).sort_values("dic", kind="stable", ignore_index=True)[:best]
    evidence = table.log_bayes_factor + scanner.quadrature.null_evidence
    return table.assign(log_marginal_likelihood=evidence)


def _place_row(scanner: Scanner, cylinder: Cylinder) -> Row:
    areas = scanner.data.areas
    row: Row = {"centre": str(areas.ids[cylinder.members[0]]), "size": len(cylinder.members)}
    if areas.has_times:
        row["start"] = areas.times[cylinder.first]
        row["end"] = areas.times[cylinder.end - 1]
    row["observed"] = float(areas.cases[cylinder.cells].sum())
    row["expected"] = float(scanner.expected[cylinder.cells].sum())
    return row


def _numbered(rows: list[Row]) -> pd.DataFrame:
    return pd.DataFrame(rows, pd.Index(np.arange(1, len(rows) + 1), name="cluster"))


def _tested(
    table: pd.DataFrame,
    statistic: Statistic,
    cylinders: Sequence[Cylinder],
    maxima: np.ndarray,
    alpha: float,
) -> pd.DataFrame:
    values = [statistic.of(cylinder) for cylinder in cylinders]
    table = table.assign(statistic=values, **p_values(values, maxima))
    return table.assign(significant=table.p_value <= alpha)


def _as_group(table: pd.DataFrame, cylinders: Sequence[Cylinder]) -> xr.Dataset:
    columns = {name: ("cluster", np.array(column.tolist())) for name, column in table.items()}
    members = np.concatenate([cylinder.members for cylinder in cylinders])
    intervals = np.concatenate([cylinder.intervals for cylinder in cylinders])
    cells = {"members": ("member", members), "interval": (("cluster", "edge"), intervals)}
    return xr.Dataset(columns | cells, {"cluster": table.index.to_numpy()})
