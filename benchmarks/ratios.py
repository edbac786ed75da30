"""Each model's speed over that of its baseline. Both sides of a ratio run in one process."""

import os
import shutil
from collections.abc import Callable
from typing import Any, NamedTuple

import abundance
import analog
import calibration
import changepoint
import clusters
import cylindrical
import grouped
import harvest
import modes
import peers
from measure import CASES, rate, serve

import envbayes as eb
from envbayes.models import colocation, poisson_var

RUN: dict[str, Any] = {"seed": 1, "cores": 1, "progressbar": False}
SLOW_CHAINS = 2  # of a slow baseline. Its ESS and its time both halve.
ROUGH_RHAT = 1.05  # beyond which a baseline's ESS, and so its rate, is only a rough figure

type Ratio = tuple[float, bool]  # and whether it is rough


class Baseline(NamedTuple):
    name: str
    ratio: Callable[[str], Ratio]  # given a folder to work in
    needs_cases: bool = False


def of_rates(ours: dict[str, Any], theirs: dict[str, Any]) -> Ratio:
    return rate(ours) / rate(theirs), theirs["max_rhat"] > ROUGH_RHAT


def over_the_graph(model: Any, tune: int, draws: int) -> Ratio:
    theirs = peers.nutpie(model.graph, tune, draws, SLOW_CHAINS)
    return of_rates(model.fit(**RUN).results(), theirs)


def of_analog(folder: str) -> Ratio:
    model = eb.read_spec(analog.CASE).model
    scheme = model.with_options(method="metropolis")
    theirs = scheme.fit(tune=300, draws=1500, chains=SLOW_CHAINS, **RUN).results()
    return of_rates(model.fit(**RUN).results(), theirs)


def of_poisson_var(folder: str) -> Ratio:
    run = poisson_var.simulate(seed=1)
    return over_the_graph(eb.PoissonVAR(run.counts, run.covariates, target=2020), 400, 1500)


def of_grouped(folder: str) -> Ratio:
    grouped.in_stages(4, 100)  # two stages' time would count their compiling
    return of_rates(grouped.in_stages(40, 5000), grouped.joint(40, 5000, SLOW_CHAINS))


def of_cylindrical(folder: str) -> Ratio:
    return cylindrical.plain()["seconds"] / cylindrical.compiled()["seconds"], False


def of_abundance(folder: str) -> Ratio:
    return of_rates(*(abundance.seals("none", side, folder) for side in ("default", "nutpie")))


def of_clusters(folder: str) -> Ratio:
    rates = clusters.speeds(folder, ["poisson"])["rates"]
    return rates["poisson"] / rates["statsmodels"], False


def of_harvest(folder: str) -> Ratio:
    return of_rates(harvest.ours(eb.read_spec(harvest.CASE).model), harvest.bears("jags", folder))


def of_changepoint(folder: str) -> Ratio:
    return of_rates(changepoint.small(folder), changepoint.plain(folder, 300, SLOW_CHAINS))


def of_calibration(folder: str) -> Ratio:
    seconds, dense_seconds, _ = calibration.against_dense()
    return dense_seconds / seconds, False


def of_modes(folder: str) -> Ratio:
    return of_rates(modes.ours(folder), modes.scanned(folder))


def of_colocation(folder: str) -> Ratio:
    pairs = colocation.simulate((12, 16, 20), (25, 45, 105), n_levels=100, seed=1).pairs
    return over_the_graph(eb.Colocation(pairs), 200, 200)


# The slowest come first, so that both cores finish together.
BASELINES = {
    "colocation": Baseline("plain nutpie", of_colocation),
    "changepoint": Baseline("plain nutpie", of_changepoint),
    "grouped": Baseline("joint nutpie", of_grouped),
    "poisson_var": Baseline("plain nutpie", of_poisson_var),
    "harvest": Baseline("JAGS", of_harvest, needs_cases=True),
    "cylindrical": Baseline("NumPy and SciPy", of_cylindrical),
    "analog": Baseline("the paper's scheme", of_analog, needs_cases=True),
    "modes": Baseline("a scanned graph", of_modes, needs_cases=True),
    "abundance": Baseline("plain nutpie", of_abundance, needs_cases=True),
    "clusters": Baseline("statsmodels", of_clusters),
    "calibration": Baseline("the dense likelihood", of_calibration, needs_cases=True),
}


def compare(name: str, core: str, folder: str) -> dict[str, Any]:
    baseline = BASELINES[name]
    if baseline.needs_cases and not CASES.exists():
        return {"text": "needs the real data"}
    if baseline.name == "JAGS" and not shutil.which("jags"):
        return {"text": "needs JAGS"}
    if core:
        os.sched_setaffinity(0, [int(core)])
    ratio, is_rough = baseline.ratio(folder)
    text = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"
    return {"text": f"{'about ' if is_rough else ''}{text} times {baseline.name}"}


if __name__ == "__main__":
    serve(globals())
