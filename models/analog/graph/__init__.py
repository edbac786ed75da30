"""The memory variant as a PyMC graph, with the parts that every variant shares."""
