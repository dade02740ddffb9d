"""Settings of the documentation site. `make docs` builds it, offline."""

import sys
from pathlib import Path

import pixelpsf

GALLERY = Path(__file__).resolve().parents[1] / "examples" / "gallery"
sys.path.insert(0, str(GALLERY))  # The examples import their simulated images from there.

project, release = "pixelpsf", pixelpsf.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
]
html_theme, html_title, html_show_copyright = "furo", "pixelpsf", False
myst_heading_anchors, myst_enable_extensions = 3, ["html_image"]
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
numpydoc_show_class_members = False
plot_basedir, plot_formats, plot_include_source = str(GALLERY), [("png", 90)], True
plot_html_show_formats = plot_html_show_source_link = False
