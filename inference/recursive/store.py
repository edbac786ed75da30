"""Keeps groups' first-stage draws, in memory and optionally in a folder, by what made them."""

import json
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from envbayes.data.core.errors import log
from envbayes.inference.jobs.staging import staged

STATE_FILE = "state.json"


class Store:
    """Draws by key. A key covers a group's data, its model and the first stage's settings.

    `settled` has the keys of those that have served a finished fit.
    """

    def __init__(self, held: Iterable[xr.Dataset] = (), seed: int | None = None) -> None:
        self.held = {str(draws.attrs["key"]): draws for draws in held}
        self.settled, self.seed = set(self.held), seed
        self.folder: Path | None = None

    def copy(self) -> "Store":
        other = Store(self.held.values(), self.seed)
        other.settled = set(self.settled)
        return other

    def usual_seed(self, folder: Path | None) -> int | None:
        """The last run's seed. A run that is given none takes it, and so finds the same groups."""
        return _state(folder)[0] if self.seed is None else self.seed

    def open(self, folder: Path | None, seed: int | None) -> None:
        self.folder, self.seed = folder, seed
        self.settle(_state(folder)[1])

    def settle(self, keys: Iterable[str]) -> None:
        self.settled.update(keys)
        if self.folder:
            with staged(self.folder) as scratch:
                state = {"seed": self.seed, "settled": sorted(self.settled)}
                (scratch / STATE_FILE).write_text(json.dumps(state))

    def get(self, key: str) -> xr.Dataset | None:
        file = self.folder and self.folder / f"{key}.nc"
        if key in self.held:
            if file and not file.exists():
                self.put(self.held[key])
        elif file and file.exists():
            try:
                draws = xr.load_dataset(file, engine="netcdf4")
                self.held[draws.attrs["key"]] = draws.drop_encoding()
            except (KeyError, OSError, RuntimeError, ValueError):
                log.warning(f"{file} is damaged, so its group is fitted again.")
        return self.held.get(key)

    def put(self, draws: xr.Dataset) -> None:
        key = str(draws.attrs["key"])
        self.held[key] = draws
        if self.folder:
            with staged(self.folder) as scratch:
                draws.to_netcdf(scratch / f"{key}.nc", engine="netcdf4")


def _state(folder: Path | None) -> tuple[int | None, list[str]]:
    try:
        state = json.loads((folder / STATE_FILE).read_text()) if folder else {}
        return int(state["seed"]), list(map(str, state["settled"]))
    except (KeyError, OSError, TypeError, ValueError):
        return None, []
