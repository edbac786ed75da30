"""The bear case against JAGS, the paper's tool; a refit; and time as a table grows."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import peers
from measure import CASES, HEADER, rate, row, runner, serve

import envbayes as eb
from envbayes.models.harvest import simulate

PARTS = ("harvest",)
CASE = CASES / "harvest-bear.toml"
JAGS_DRAWS, JAGS_THIN = 2500, 10
JAGS_MODEL = """\
model {
  for (a in 1:n_ages) {
    size[a] <- (1 - pbeta((a - 1) / n_ages, alpha, beta)) * pow(1 - adult, a - 1)
    share[a] <- size[a] / sum(size)
    probability[a] <- ifelse(a == 1, juvenile, adult)
  }
  for (y in 1:length(total)) {
    for (a in 1:n_ages) {
      effect[y, a] ~ dnorm(0, precision)
      killed[y, a] <- ilogit(logit(share[a]) + effect[y, a]) * probability[a]
    }
    count[y, ] ~ dmulti(killed[y, ], total[y])
  }
  alpha ~ dlnorm(0, 1)
  beta ~ dlnorm(0, 1)
  juvenile ~ dunif(0, 1)
  adult ~ dunif(0, 1)
  precision ~ dgamma(0.01, 0.01)
  ratio <- juvenile / adult
}
"""


def ours(model: Any) -> dict[str, Any]:
    results = model.fit(seed=1, cores=2, progressbar=False).results()
    return results | {"ratio": results["harvest_ratio"]["mean"]}


def bears(sampler: str, folder: str) -> dict[str, Any]:
    model: Any = eb.read_spec(CASE).model
    if sampler == "default":
        results = ours(model)
        # Other counts of the same shape.
        counts = model.data.counts.isel(group=0, drop=True)
        again = ours(eb.Harvest(counts + 1, variant="published"))
        overheads = [
            fitted["total_seconds"] - fitted["sampling_seconds"] for fitted in (results, again)
        ]
        return results | {"overheads": overheads}
    count = model.data.counts.to_numpy()[0].astype(int)
    data = {"count": count, "total": count.sum(axis=1), "n_ages": count.shape[1]}
    start = {"alpha": 1, "beta": 0.5, "juvenile": 0.2, "adult": 0.25, "precision": 10}
    names = [*start, "ratio"]  # leaving the year effects out can only raise its smallest ESS
    found = peers.jags(JAGS_MODEL, data, start, names, JAGS_DRAWS, Path(folder), JAGS_THIN)
    return peers.scores(*found, ratio="ratio")


def years(n_years: str, folder: str) -> dict[str, Any]:
    leslie = eb.HarvestLeslie.from_beta(1, 0.5, 17, 0.17, 0.25)
    killed = simulate(leslie, n_years=int(n_years), seed=1).truth["killed"]
    aged = np.random.default_rng(1).binomial(killed, 45 / killed.sum("age").values[:, None])
    return ours(eb.Harvest(killed.copy(data=aged)))


def main(scratch: Path, parts: list[str]) -> None:
    run = runner(__file__, scratch)
    print(HEADER, row("18 simulated years, compiling", run("years", 18)), sep="\n")
    print(row("180 simulated years", run("years", 180)), flush=True)
    if not CASE.exists():
        print("The bear case is absent, so its benchmark is left out. Set ENVBAYES_SHARED.")
        return
    print(row("Bears", default := run("bears", "default")), flush=True)
    if shutil.which("jags"):
        print(row("Bears, JAGS", jags := run("bears", "jags")))
        print(
            f"\n{rate(default) / rate(jags):,.1f} times as fast as JAGS. The harvest ratio is "
            f"{default['ratio']:.3f}, and by JAGS {jags['ratio']:.3f}."
        )
    first, second = default["overheads"]
    print(f"Time outside sampling: {first:.1f} s in a first fit, {second:.1f} s in a refit.\n")


if __name__ == "__main__":
    serve(globals())
