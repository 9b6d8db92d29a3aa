"""Chooses and fits a seasonal ARIMA model for each of many series."""
