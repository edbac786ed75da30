"""Kriging at sites and on grids, and the scores of held-out predictions."""
