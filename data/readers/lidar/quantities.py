"""What both lidar readers measure, and in which units."""

import re
from typing import Literal, get_args

from envbayes.data.core.errors import InputError, suggest

type Quantity = Literal["backscatter", "extinction"]

QUANTITIES: tuple[str, ...] = get_args(Quantity.__value__)
UNITS = {"backscatter": "m-1 sr-1", "extinction": "m-1"}
METRES = {"m": 1.0, "km": 1e3, "Mm": 1e6}
WORDS = (
    ("(?i:megamet(er|re)s?)", "Mm"),
    ("(?i:kilomet(er|re)s?)", "km"),
    ("(?i:met(er|re)s?)", "m"),
    ("(?i:steradians?)", "sr"),
    ("(?i:per)", "/"),
    (r"[\s()*.^·]", ""),
)


class NoValidData(InputError):
    """A sound file with nothing to compare. Among several, it is skipped and named."""


def check_quantity(quantity: str | None) -> None:
    """Raise an `InputError` unless the quantity is one of `QUANTITIES`, or None."""
    if quantity not in (None, *QUANTITIES):
        raise InputError(f"quantity: '{quantity}' is not known. {suggest(quantity, QUANTITIES)}")


def to_metres(units: object, where: str) -> float:
    """Return the factor that converts a length to metres. `where` names it in messages."""
    text = _symbols(units)
    if text not in METRES:
        raise InputError(f"{where} has unknown units {units!r}. Set them to 'm' or 'km'.")
    return METRES[text]


def to_si(units: object, quantity: str, where: str) -> float:
    """Return the factor that converts a quantity to its `UNITS`. `where` names it in messages."""
    forms = "1?/({0})", "({0})-1"
    if quantity == "backscatter":
        forms = "1?/(?:({0})(?:/?sr|sr-1)|sr/?({0}))", "({0})-1sr-1|sr-1({0})-1"
    for form in forms:
        if found := re.fullmatch(form.format("|".join(METRES)), _symbols(units)):
            return 1 / METRES[next(filter(None, found.groups()))]
    raise InputError(
        f"{where} has unknown units {units!r}. Set them to those of {quantity}, such as "
        f"'{UNITS[quantity]}' or 'k{UNITS[quantity]}'."
    )


def _symbols(units: object) -> str:
    text = str(units)
    for word, symbol in WORDS:
        text = re.sub(word, symbol, text)
    return text
