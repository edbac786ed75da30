"""Tables of any common format, and formulas over their columns."""
