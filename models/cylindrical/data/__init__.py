"""The checked map, and the density of its vectors in each class."""
