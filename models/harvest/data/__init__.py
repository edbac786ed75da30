"""Reads an age-at-harvest table, and settles its age classes and its gaps."""
