"""The fits: what every variant gives, and what the memory variant adds."""
