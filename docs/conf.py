"""Sphinx settings for the manual."""

from sphinx_gallery.sorting import ExplicitOrder

import r_compat

project = "pymarkovnp"
copyright = "2026, the pymarkovnp developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseException,object,Generic"}
numpydoc_show_class_members = False

_NEEDING_R = ("tutorial", "additive", "coming_from_r")
_OTHERS = ("panel", "streams", "inhomogeneous", "density", "distribution", "cumulative")
_HAS_R = r_compat.available("msm", "mgcv", "expm", "ctmcd", "markovchain")
sphinx_gallery_conf = {
    "examples_dirs": "../vignettes",
    "gallery_dirs": "gallery",
    "filename_pattern": rf"[/\\]({'|'.join(_NEEDING_R * _HAS_R + _OTHERS)})\.py",  # the ones to run
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in _NEEDING_R + _OTHERS]),
    "remove_config_comments": True,
    "capture_repr": (),
    "write_computation_times": False,
    "min_reported_time": 3600,
    "download_all_examples": False,
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 7, "navbar_align": "left", "show_toc_level": 2}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_sidebars = {page: [] for page in ("gallery/tutorial", "reference", "bibliography", "architecture")}
