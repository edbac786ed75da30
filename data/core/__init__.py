"""Errors, settings, a spec's data sources, and limits on size."""
