"""Finite chains whose law changes over time (Hall & Bura 2004)."""
