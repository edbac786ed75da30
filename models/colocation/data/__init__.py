"""The matched values, and the sums and statistics that need no model."""
