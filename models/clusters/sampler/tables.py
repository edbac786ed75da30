"""What a scan found, as tables."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.clusters.data.windows import Cylinder
from envbayes.models.clusters.sampler.quadrature import RESULTS, Fine
from envbayes.models.clusters.sampler.replicates import p_values
from envbayes.models.clusters.sampler.selection import membership
from envbayes.models.clusters.sampler.statistic import leading, statistic_for

if TYPE_CHECKING:
    from envbayes.models.clusters.model import Clusters

MAX_ROWS, BYTES_A_ROW = 20_000_000, 200
COLUMNS = ("dic", "log_risk", "log_risk_sd", "log_risk_lower", "log_risk_upper", "prob_no_excess")


def located(model: Clusters, cylinder: Cylinder) -> dict[str, Any]:
    areas = model.areas
    row = {"centre": str(areas.ids[cylinder.members[0]]), "size": len(cylinder.members)}
    if areas.timed:
        row |= {"start": areas.times[cylinder.first], "end": areas.times[cylinder.end - 1]}
    observed, expected = (
        float(one[cylinder.cells].sum()) for one in (areas.cases, model.prepared["expected"].values)
    )
    return row | {"observed": observed, "expected": expected}


def described(model: Clusters, fine: Fine) -> dict[str, Any]:
    row = located(model, fine.cylinder) | {name: fine.results[name] for name in COLUMNS}
    factor = fine.results["log_bayes_factor"]
    return row | {
        "log_marginal_likelihood": model.scan.null_evidence + factor,
        "log_bayes_factor": factor,
    }


def tested(model: Clusters, maxima: np.ndarray) -> pd.DataFrame:
    """The selected clusters, each against the replicates' largest statistics."""
    statistic = statistic_for(model.null.likelihood, model.null.nuisance)
    table = _numbered([described(model, one) for one in model.selection.clusters])
    table.insert(table.columns.get_loc("dic") + 1, "adjusted_dic", model.selection.adjusted_dic)
    return _judged(model, table, [*map(statistic.of, model.cylinders)], maxima)


def groups(model: Clusters, sampler: Sampler, progressbar: bool) -> dict[str, xr.Dataset]:
    """All that a fit keeps of the scan."""
    started, options, windows = time.perf_counter(), model.options, model.windows
    maxima = model.null.maxima(options.n_replicates, sampler, progressbar)
    kulldorff = model.null.kulldorff(model.areas.cases)
    circles = leading(kulldorff, windows, model.intervals, options.max_clusters) or model.cylinders
    baseline = _numbered([located(model, one) for one in circles])
    baseline = _judged(model, baseline, [*map(kulldorff.of, circles)], maxima[:, 1])
    rng = np.random.default_rng([sampler.seed or 0, 4])
    slots = max(options.max_clusters, int(4 * options.prior_clusters), 10)
    inside, counts = membership(
        windows, model.selection.log_excess, options.prior_clusters, slots, rng
    )
    scan = xr.Dataset(
        {
            "maxima": (("replicate", "statistic"), maxima),
            "prob_cluster": ("area", inside),
            "prob_count": ("count", counts),
        },
        {"area": model.areas.ids, "statistic": ["model", "kulldorff"], "count": range(slots + 1)},
        {
            "n_windows": len(windows.order) * len(model.intervals),
            "n_distinct_windows": int(windows.kept.sum()) * len(model.intervals),
            "null_dic": model.scan.null_dic,
            "null_log_marginal_likelihood": model.scan.null_evidence,
            "level": model.level,
            "replicate_seconds": time.perf_counter() - started,
        },
    )
    ours = _stored(tested(model, maxima[:, 0]), model.cylinders)
    return {"scan": scan, "clusters": ours, "kulldorff": _stored(baseline, circles)}


def table_in(group: Any) -> pd.DataFrame:
    return group.to_dataset().drop_vars(["members", "interval"]).to_dataframe()


def cylinders_in(group: Any) -> list[Cylinder]:
    members = np.split(group["members"].to_numpy(), group["size"].to_numpy().cumsum()[:-1])
    return [
        Cylinder(one, *times) for one, times in zip(members, group["interval"].values, strict=True)
    ]


def every_window(model: Clusters, best: int | None) -> pd.DataFrame:
    """By rising DIC."""
    windows, areas, parts = model.windows, model.areas, []
    if (count := best or int(windows.kept.sum()) * len(model.intervals)) > MAX_ROWS:
        raise InputError(
            f"{count:,} windows would need {count * BYTES_A_ROW / 1e9:,.0f} GB. Ask for the best "
            "of them, as in `windows(1000)`."
        )
    for interval, at, results in model.scan.results():
        first, end = model.intervals[interval]
        if at.start == 0:
            sums = [
                windows.sums(one[:, first:end].sum(axis=1))
                for one in (areas.cases, model.prepared["expected"].values)
            ]
        kept = np.flatnonzero(windows.kept[at])
        kept = kept[np.argsort(results[0, kept], kind="stable")[:best]]
        numbers = at.start + kept
        columns = {
            "centre": pd.Categorical.from_codes(windows.centre(numbers), areas.ids),
            "size": windows.sizes[numbers],
        }
        if areas.timed:
            columns |= {"start": areas.times[first], "end": areas.times[end - 1]}
        columns |= {"observed": sums[0][numbers], "expected": sums[1][numbers]}
        parts.append(
            pd.DataFrame(columns | dict(zip(RESULTS[:-1], results[:, kept], strict=False)))
        )
    table = pd.concat(parts).sort_values("dic", kind="stable", ignore_index=True)[:best]
    return table.assign(log_marginal_likelihood=table.log_bayes_factor + model.scan.null_evidence)


def _numbered(rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows, pd.Index(np.arange(1, len(rows) + 1), name="cluster"))


def _judged(
    model: Clusters, table: pd.DataFrame, statistics: list[float], maxima: np.ndarray
) -> pd.DataFrame:
    table = table.assign(statistic=statistics, **p_values(statistics, maxima))
    return table.assign(significant=table.p_value <= model.options.alpha)


def _stored(table: pd.DataFrame, cylinders: list[Cylinder]) -> xr.Dataset:
    columns = {name: ("cluster", np.array(column.tolist())) for name, column in table.items()}
    shapes = {
        "members": ("member", np.concatenate([one.members for one in cylinders])),
        "interval": (("cluster", "edge"), np.array([one[1:] for one in cylinders])),
    }
    return xr.Dataset(columns | shapes, {"cluster": table.index.to_numpy()})
