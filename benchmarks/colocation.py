"""The paper's size against nutpie on the graph, and time as the profiles grow."""

from pathlib import Path
from typing import Any

import peers
from measure import HEADER, rate, row, runner, serve

import envbayes as eb
from envbayes.models.colocation import simulate

PARTS = ("colocation", "colocation-size")


def simulated(times: Any) -> Any:
    sizes = [int(times) * n for n in (19, 21, 26, 40, 37)]
    return eb.Colocation(simulate(sizes, seed=1).pairs)


def ours(times: str, folder: str) -> dict[str, Any]:
    eb.write_outputs(fit := simulated(times).fit(seed=1, cores=2, progressbar=False), folder)
    return (results := fit.results()) | {"scale": results["satellite_scale"]["mean"]}


def plain(folder: str) -> dict[str, Any]:
    """The model's own graph: plain PyTensor, non-centred, and already on the bands' sums."""
    return peers.nutpie(simulated(1).graph, 300, 300, 4, scale="satellite_scale")


def main(scratch: Path, parts: list[str]) -> None:
    run = runner(__file__, scratch)
    print(HEADER, row("143 profiles, compiling", default := run("ours", 1)), sep="\n", flush=True)
    if "colocation-size" in parts:
        print(row("1,430 profiles", run("ours", 10)), flush=True)
    if "colocation" in parts:
        print(row("143 profiles, plain nutpie", other := run("plain")))
        print(
            f"\n{rate(default) / rate(other):,.1f} times as fast as plain nutpie. The satellite's "
            f"scale is {default['scale']:.3f}, and by nutpie {other['scale']:.3f}.\n"
        )


if __name__ == "__main__":
    serve(globals())
