"""The words of a report: on change points, and on an intervention."""
