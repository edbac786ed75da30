"""What is worked out from a finished scan: risks, fitted cases, checks and GeoJSON."""
