"""Tables of any common format, and formulas over their columns."""

from envbayes.data.core.aliases import released_names

__getattr__ = released_names(__name__)
