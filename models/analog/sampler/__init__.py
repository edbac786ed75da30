"""The step methods of the memory variant, and their compiled kernels."""
