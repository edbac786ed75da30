"""A survey and its map, the bases of their predictor, and the checked data that hold them."""
