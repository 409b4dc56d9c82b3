"""Rates that are sums of linear, categorical and penalised smooth terms."""
