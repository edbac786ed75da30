"""The checked counts and forcing, and the search for analogs among them."""
