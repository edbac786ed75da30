"""A fit with its map and totals, and a backtest with its scores."""
