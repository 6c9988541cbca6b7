"""`make docs` builds the README, these pages, the notebooks and the docstrings into a site."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer

import irmm_jax

project, release = "irmm-jax", irmm_jax.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"
default_role = "code"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme, html_title = "furo", project
html_math_renderer = "mathml"  # which browsers draw by themselves, with no network
html_show_copyright = False


def add_contents(app, name, source):
    """The README's table of pages gives their order."""
    if name == root_doc:
        pages = re.findall(r"^\| \[.*?\]\((docs/\w+)\.\w+\)", source[0], re.MULTILINE)
        notebooks = sorted(
            f"notebooks/{x.stem}" for x in Path(app.srcdir).glob("notebooks/*.ipynb")
        )
        source[0] += "\n".join(
            ["\n```{toctree}\n:hidden:\n", *pages, "docs/api", *notebooks, "```\n"]
        )


def write_formula(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def add_front_page(app, error):
    Path(app.outdir, "index.html").write_text(
        '<meta http-equiv="refresh" content="0; README.html">'
    )


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_front_page)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.add_lexer("csv", TextLexer)
