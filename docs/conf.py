"""The site's configuration: ``make docs`` builds it into ``site``."""

from mpi4py import MPI  # noqa: F401 - The binary DOLFINx needs it loaded first.

project = "tv_dolfinx"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
napoleon_use_ivar = True
