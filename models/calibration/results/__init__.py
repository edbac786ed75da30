"""What a fit and a backtest return."""
