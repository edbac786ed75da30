"""How envbayes tells a user about their input: errors that stop a run, and notes that do not."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

log = logging.getLogger("envbayes")


class InputError(ValueError):
    """Bad input. Each problem names its cause and how to fix it."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n- ".join([f"{len(self.problems)} problems:", *self.problems])


class Problems:
    """Gathers the errors of independent checks, so that a user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        self.found.append(problem)

    @contextmanager
    def gather(self, prefix: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.found += [prefix + problem for problem in error.problems]

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Put an optional package's import under this, so that its absence names the extra."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{feature} cannot be used without the extra `{extra}` ({error}). Install it with: "
            f"pip install 'envbayes[{extra}]'"
        ) from None


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest right name, or else all of them."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    near = difflib.get_close_matches(str(name).casefold(), known, n=1)
    if near:
        return f"Did you mean '{known[near[0]]}'?"
    return f"Choose from: {listing(known.values(), most=20)}."
