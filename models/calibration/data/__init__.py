"""The checked readings, their sites, and the temporal basis functions."""
