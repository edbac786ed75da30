"""Stationary autoregressions, from partial autocorrelations between -1 and 1."""

from typing import Any


def from_partial(partial: Any, order: int) -> list[Any]:
    """The coefficients, by Durbin and Levinson's recursion, from numbers or from symbols."""
    found: list[Any] = []
    for lag in range(order):
        pairs = zip(found, reversed(found), strict=True)
        found = [*(one - partial[lag] * other for one, other in pairs), partial[lag]]
    return found
