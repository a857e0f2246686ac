"""The site, from the pages in this folder and the docstrings of the installed lwfast."""

import re
from importlib import metadata
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging

project = "lwfast"
release = metadata.version("lwfast")
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autosummary"]
exclude_patterns = ["description.md"]  # which is for package indexes
templates_path = ["_templates"]
default_role = "code"
smartquotes = False  # a quoted option must paste into Python
myst_heading_anchors = 3

html_theme = "furo"
html_title = f"lwfast {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

autodoc_typehints = "none"  # the docstrings give the types
autodoc_default_options = {
    "exclude-members": "set_fit_request, set_partial_fit_request, set_score_request"
}
# Some file systems cannot tell these from `rolling` and `optimal`.
autosummary_filename_map = {
    "lwfast.Rolling": "lwfast.Rolling-class",
    "lwfast.oracle.Optimal": "lwfast.oracle.Optimal-class",
}
numpydoc_show_class_members = False

#: Where a page shows one of these names as code, it becomes a link to the reference.
LINKED = {
    "lwfast": (
        "shrink fit forecast rolling held_out_variance nonlinear robust "
        "Online Shrinkage Rolling DataWarning"
    ),
    "lwfast.Rolling": "min_variance mean_variance realised calibrated_variance portfolio_variance",
    "lwfast.Shrinkage": "factor_form",
}
OWNERS = {name: owner for owner, names in LINKED.items() for name in names.split()}
#: A script, picture, style or font from another host.
FOREIGN = re.compile(r"""(?:\bsrc=|<link [^>]*href=|url\(|@import )["']?(?:https?:)?//[^"')]+""")


def link_names(app: Sphinx, page: nodes.document) -> None:
    is_guide = not app.env.docname.startswith("generated/")
    for code in list(page.findall(nodes.literal)):
        name = code.astext().partition("(")[0]
        if isinstance(code.parent, nodes.reference | nodes.title | addnodes.pending_xref):
            continue
        if is_guide and name in OWNERS:
            name = f"{OWNERS[name]}.{name}"
        link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=name)
        if name.startswith("lwfast."):
            link += code.deepcopy()
            code.replace_self(link)


def refuse_other_hosts(app: Sphinx, error: Exception | None) -> None:
    site = Path(app.outdir)
    for file in [*site.rglob("*.html"), *site.rglob("*.css")]:
        for found in FOREIGN.findall(file.read_text("utf-8")):
            logging.getLogger(__name__).warning(f"{file} loads from another host: {found}")


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", link_names)
    app.connect("build-finished", refuse_other_hosts)
