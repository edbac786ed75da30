"""Compiled log densities that stand in for parts of a graph."""
