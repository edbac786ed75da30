"""Spec files: a model, its data, options, priors and sampler settings, in TOML."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from envbayes.data.core.aliases import spelling_in
from envbayes.data.core.errors import InputError, Problems, suggest
from envbayes.data.core.settings import Settings
from envbayes.inference.core.model import Model
from envbayes.inference.core.priors import parse_priors
from envbayes.inference.core.result import Result
from envbayes.inference.forecast.backtest import BacktestOptions
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.reporting.evaluation import Evaluation
from envbayes.models import REGISTRY, model_class

SECTIONS = ("model", "data", "options", "priors", "sampler", "backtest")


@dataclass(frozen=True)
class Spec:
    """A spec whose files have been read and checked.

    Attributes
    ----------
    model
        The model, with the spec's data, options and priors.
    sampler, backtest_options
        Its tables [sampler] and [backtest].
    """

    model: Model
    sampler: Sampler
    backtest_options: Settings | None = None

    def backtest(self, *, progressbar: bool = True) -> Evaluation:
        """Run the model's backtest, with the spec's settings.

        Parameters
        ----------
        progressbar
            Whether to show progress.

        Returns
        -------
        Evaluation
            What `model.backtest` returns.
        """
        if self.backtest_options is None or not hasattr(self.model, "backtest"):
            raise InputError(f"the {self.model.name} model has no backtest. Use `fit`.")
        given = self.backtest_options.model_dump() | self.sampler.arguments()
        return self.model.backtest(progressbar=progressbar, **given)

    def fit(self, *, progressbar: bool = True) -> Result:
        """Fit the model, with the spec's settings.

        Parameters
        ----------
        progressbar
            Whether to show progress.

        Returns
        -------
        Result
            What `model.fit` returns.
        """
        return self.model.fit(progressbar=progressbar, **self.sampler.arguments())

    def resuming_from(self, folder: Path) -> "Spec":
        """Keep finished work in a folder, unless the spec names another.

        Parameters
        ----------
        folder
            The default for the sampler's `store`.

        Returns
        -------
        Spec
            The same spec with a `store`.
        """
        if self.sampler.store is not None:
            return self
        return replace(self, sampler=self.sampler.model_copy(update={"store": folder}))


def read_spec(file: str | Path, overrides: Sequence[str] = (), *, backtest: bool = False) -> Spec:
    """Read a spec and its data, and build its model.

    Parameters
    ----------
    file
        A TOML spec.
    overrides
        Each is ``dotted.key=value``, with the value in TOML, as the command line's `--set` takes.
    backtest
        Aim a forecast at the last of the backtest's targets rather than at its own, so that the
        data need reach no further than that.

    Returns
    -------
    Spec
        The model and the settings, ready to fit.

    Raises
    ------
    InputError
        With every problem that was found in the spec and its data.

    Examples
    --------
    >>> fit = eb.read_spec("mallard.toml", ["options.target=2009"]).fit()
    """
    path, problems = Path(file), Problems()
    document = _read_toml(path)
    for override in overrides:
        with problems.gather():
            _apply(document, override)
    here = f"{path}: "
    for key in document:
        if key not in SECTIONS:
            problems.add(f"{here}{key}: is not a known key. {suggest(key, SECTIONS)}")

    kind = sources = None
    with problems.gather(f"{here}model: "):
        if "model" not in document:
            raise InputError(
                f'is missing. Start the spec with, say, model = "{next(iter(REGISTRY))}".'
            )
        kind = model_class(document["model"])
    with problems.gather(here):
        settings = kind.sampler_class if kind else Sampler
        sampler = settings.parse(document.get("sampler", {}), "sampler", folder=path.parent)
    if kind is None:
        raise InputError(*problems.found)

    options, priors = document.get("options", {}), document.get("priors", {})
    with problems.gather(here):
        kind.options_class.parse(options, "options")
    plan = None
    with problems.gather(here):
        if kind.backtest_class:
            plan = kind.backtest_class.parse(document.get("backtest", {}), "backtest")
        elif "backtest" in document:
            raise InputError(f"backtest: the {kind.name} model has none. Remove it.")
    with problems.gather(here):
        parse_priors(priors, kind.parameters)
    with problems.gather(here):
        sources = kind.sources_class.parse(document.get("data", {}), "data", folder=path.parent)
    with problems.gather():
        data = sources.read() if sources else {}
    problems.raise_any()

    with problems.gather(here):
        if backtest and isinstance(plan, BacktestOptions):
            options = options | {"target": plan.last_target(data["counts"])}
        model = kind(**data | {"priors": priors} | options)
    problems.raise_any()
    return Spec(model, sampler, plan)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8 text. Give a TOML spec, saved as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}. Text needs quotes, and paths forward slashes; "
            "`envbayes init MODEL` prints an example."
        ) from None


def _apply(document: dict[str, Any], override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not (key and equals and text):
        raise InputError(f"--set {override}: write it as KEY=VALUE, as in options.target=1999.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError as error:
        if text[0] in "{[\"'":
            raise InputError(f"--set {key}: {text} is not a TOML value ({error}).") from None
        value = text  # the shell has usually taken the quotes off
    *parents, last = key.split(".")
    table = document
    for parent in parents:
        table = table.setdefault(spelling_in(table, parent), {})
        if not isinstance(table, dict):
            raise InputError(f"--set {key}: '{parent}' is not a table. Set it as a whole.")
    table[spelling_in(table, last)] = value
