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
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows several names in a row
add_module_names = False
html_theme, html_title = "furo", project
html_math_renderer = "mathml"  # which browsers draw by themselves, with no network
html_show_copyright = False

SUBSCRIPT = re.compile(r"(?:(?<=[A-ZΑ-ω∂])|(?<=\b[uv])|(?<=\bdu))_([A-Za-zΩ]{1,4})(?![A-Za-z_])")
VERBATIM = (nodes.literal, nodes.FixedTextElement, nodes.math)


def add_contents(app, name, source):
    """Build the site's sections from the README's table of pages, and add the notebooks."""
    if name != root_doc:
        return
    _, *parts = re.split(r"^\| \*\*(.*?)\*\* \| \|$", source[0], flags=re.MULTILINE)
    for caption, rows in zip(parts[::2], parts[1::2], strict=True):
        pages = re.findall(r"^\| \[.*?\]\((docs/\w+)\.\w+\)", rows, re.MULTILINE)
        if caption == "Guides":
            notebooks = sorted(Path(app.srcdir).glob("notebooks/*.ipynb"))
            pages += [
                f"Notebook: {x.stem.replace('_', ' ')} <notebooks/{x.stem}>" for x in notebooks
            ]
        options = ["\n```{toctree}", ":hidden:", f":caption: {caption}", ""]
        source[0] += "\n".join([*options, *pages, "```\n"])


def write_formula(translator, node):
    """Write a formula as MathML."""
    if isinstance(node, nodes.math_block):
        translator.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def set_subscripts(app, document):
    """Typeset the subscripts that the prose writes in plain text, as in T_t and ν_M."""
    for text in list(document.findall(nodes.Text)):
        if isinstance(text.parent, VERBATIM):
            continue
        parts = SUBSCRIPT.split(text.astext())
        if len(parts) > 1:
            typeset = [
                nodes.subscript("", x) if i % 2 else nodes.Text(x) for i, x in enumerate(parts)
            ]
            text.parent.replace(text, typeset)


def add_front_page(app, error):
    Path(app.outdir, "index.html").write_text(
        '<meta http-equiv="refresh" content="0; README.html">'
    )


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("doctree-read", set_subscripts)
    app.connect("build-finished", add_front_page)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.add_lexer("csv", TextLexer)
