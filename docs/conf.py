"""The site that `make docs` builds. Its source folder is the repository, so links need no change.

The pages hold nothing for Sphinx alone. What it needs beyond them is added here.
"""

import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

from labelshift import __version__

# The sidebar. A page under docs/ that is left out of it fails the build.
CONTENTS = {
    "Guide": [
        "docs/guide",
        "docs/formulas",
        "docs/estimands",
        "docs/checks",
        "docs/rejected",
        "docs/given",
        "docs/surveys",
        "docs/missing",
        "docs/many-targets",
        "docs/working-models",
        "docs/saving",
    ],
    "Vignettes": ["vignettes/*"],
    "Look up": [
        "docs/reference",
        "docs/api",
        "docs/combinations",
        "docs/from-r",
        "docs/upgrading",
        "data/README",
    ],
    "Method and evidence": ["docs/method", "docs/stud*", "docs/speed", "docs/paper-to-code"],
    "Development": ["docs/contributing"],
}
# The classes that users build themselves.
SETTINGS = {"DensityRatio", "Kernel", "Landweber", "RawColumns", "Sample", "Tilt"}

project = "labelshift"
release = __version__
root_doc = "README"
include_patterns = ["README.rst", "docs/*.md", "docs/*.rst", "vignettes/*.ipynb", "data/README.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the notebooks are saved with their outputs
nb_merge_streams = True

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"labelshift {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def add_contents(app, name, source):
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = [":hidden:", ":glob:", f":caption: {caption}", "", *pages]
            source[0] += "\n.. toctree::\n" + "".join(f"   {line}\n" for line in lines)


def link_pages(app, doctree):
    """Turn the README's links to files into links to their pages. MyST does so for Markdown."""
    if app.env.docname != root_doc:
        return
    for link in list(doctree.findall(nodes.reference)):
        target = link.get("refuri", "")
        if "://" not in target and target.endswith((".md", ".rst", ".ipynb")):
            page = addnodes.pending_xref(
                refdoc=root_doc,
                refdomain="std",
                reftype="doc",
                reftarget=target.rpartition(".")[0],
                refexplicit=True,
                refwarn=True,
            )
            page += nodes.inline("", link.astext())
            link.replace_self(page)


def trim_examples(app, doctree):
    """Drop the blank line that doctest needs before a closing fence."""
    for block in doctree.findall(nodes.literal_block):
        if block.rawsource.startswith(">>>"):
            block.rawsource = block.rawsource.rstrip()
            block[:] = [nodes.Text(block.rawsource)]


def hide_constructors(app, what, name, obj, options, signature, returns):
    """Results come from functions, so their constructors are of no use to a reader."""
    if what == "class" and signature and obj.__name__ not in SETTINGS:
        return "", None
    return None


def write_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("doctree-read", link_pages)
    app.connect("doctree-read", trim_examples)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("build-finished", write_index)
