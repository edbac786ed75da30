"""Bases and embeddings that reduce a field or a survey to a few series."""
