"""Neighbours, outlines and angles."""
