"""Stationary and transition densities of a continuous chain (Lacour)."""
