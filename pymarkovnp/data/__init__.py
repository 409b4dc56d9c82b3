"""Internal: a DataFrame and a formula become checked arrays."""
