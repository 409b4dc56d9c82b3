"""The panel model on data that arrive in chunks."""
