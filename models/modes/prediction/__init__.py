"""What is computed from draws of the regressions: tables, forecasts, tests and maps."""
