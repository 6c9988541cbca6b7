"""The examples in the docstrings, the docs and the notebooks all run."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import nbformat
import numpy as np
import pytest

import irmm_jax as irmm
from tests import notebooks

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    x.name for x in pkgutil.walk_packages(irmm.__path__, "irmm_jax.") if "__main__" not in x.name
]
DOCSTRINGS = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]
# A fenced block: its language, any file that it is to be saved as, and its text.
BLOCK = re.compile(r"^```(\w+)(?: title=\"(.*?)\")?\n(.*?)^```", re.MULTILINE | re.DOTALL)
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


def run_examples(test):
    report = []
    runner = doctest.DocTestRunner(optionflags=FLAGS)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(test):
    test.globs = {"irmm": irmm, "jax": jax, "jnp": jnp, "np": np}
    run_examples(test)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, command):
    text, names = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\(([^):#]+)[#)]", text):
        assert (page.parent / link).exists(), link
    for n, (language, file, body) in enumerate(BLOCK.findall(text)):
        if file:
            Path(file).write_text(body, encoding="utf-8")
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(body, names, f"block {n}", str(page), 0)
            run_examples(test)
            names = test.globs
        elif language == "console":
            for step in body.replace("\\\n", "").split("$ irmm ")[1:]:
                line, _, shown = step.partition("\n")
                status, output, messages = command(shlex.split(line))
                assert status == 0, messages
                assert shown.strip() or not output.strip(), f"show the output of irmm {line}"
                assert doctest.OutputChecker().check_output(
                    f"...{shown.strip()}...", output, FLAGS
                ), output


def test_the_reference_lists_exactly_the_public_names_with_examples_that_run():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    rows = dict(re.findall(r"^\| `(\w+)` \|.*\| `(.*)` \|$", text, re.MULTILINE))
    assert sorted(rows) == sorted(irmm.__all__)
    names = {}
    for example in doctest.DocTestParser().get_examples(BLOCK.findall(text)[0][2]):
        exec(example.source, names)
    for name, example in rows.items():
        assert f"irmm.{name}" in example and ">>>" in getattr(irmm, name).__doc__
        eval(example, names)


@pytest.mark.slow
@pytest.mark.parametrize("path", notebooks.PATHS, ids=lambda x: x.stem)
def test_notebook(path):
    assert notebooks.has_picture(nbformat.read(path, 4))
    assert notebooks.has_picture(notebooks.executed(path))
