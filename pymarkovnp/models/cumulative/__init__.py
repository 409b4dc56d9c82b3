"""Cumulative regressograms of a time series (McKeague & Zhang)."""
