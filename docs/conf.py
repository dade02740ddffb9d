"""Settings of the documentation site. `make docs` builds it, offline."""

import pixelpsf

project, release = "pixelpsf", pixelpsf.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title, html_show_copyright = "furo", "pixelpsf", False
myst_heading_anchors, myst_enable_extensions = 3, ["html_image"]
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
