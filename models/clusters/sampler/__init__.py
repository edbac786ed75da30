"""The scan of every window, its replicates, and the sampling of the final model."""
