"""The PyMC graph, and the ARMA process behind its likelihood."""
