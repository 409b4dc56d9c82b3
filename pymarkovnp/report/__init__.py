"""Internal: summaries and plots, made from plain frames."""
