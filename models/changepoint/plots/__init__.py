"""The figures: of a network and its change points, and of an intervention."""
