"""Check pymarkovnp against R, and move data and results between the two."""
