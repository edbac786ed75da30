"""The checked inputs, the modes of a field, and the terms of their regressions."""
