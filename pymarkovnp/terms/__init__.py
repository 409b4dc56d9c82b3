"""A formula becomes a design. The only code that imports patsy."""
