"""Readers, validation and the bases that models are built on."""
