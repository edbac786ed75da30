"""The PyMC graphs: of the daily readings, the change points, and an intervention."""
