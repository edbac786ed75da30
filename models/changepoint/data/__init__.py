"""Turns the inputs into a checked network of daily readings."""
