"""The words of a cluster scan's report."""
