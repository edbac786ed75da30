"""Checks, summaries, scores, pointwise groups and the hull."""
