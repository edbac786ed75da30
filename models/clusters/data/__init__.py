"""The checked areas, their expected cases, and the windows over them."""
