"""Sphinx settings for the manual."""

project = "pymarkovnp"
copyright = "2026, the pymarkovnp developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseException,object,Generic"}
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
