"""What is computed from the estimates: change points, outliers and replicates."""
