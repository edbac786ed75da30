"""The words of the reports of an abundance fit and of its backtest."""
