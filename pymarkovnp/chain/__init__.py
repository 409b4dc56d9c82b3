"""Internal: finite chains, with their likelihood, passage times and simulation."""
