"""The memory variant's step methods, and the compiled copies of its equations."""
