"""Internal: the models. Import them from ``pymarkovnp`` itself."""
