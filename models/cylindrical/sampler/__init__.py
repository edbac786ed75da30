"""The EM search that chooses the classes, and the chains that start from it."""
