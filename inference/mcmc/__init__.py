"""The driver of chains, their starts, and NUTS."""
