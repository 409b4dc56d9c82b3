"""The transition distribution of a continuous chain (Yakowitz 1979)."""
