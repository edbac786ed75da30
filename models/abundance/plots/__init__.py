"""Figures of an abundance fit and of its backtest."""
