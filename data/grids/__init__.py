"""Gridded fields: NetCDF and CF decoding, anomalies and climatologies."""
