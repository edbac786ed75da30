"""What every model that forecasts a survey's counts shares: baselines, totals and backtests."""
