"""The likelihood of a map under each family, and the graph of the selected clusters."""
