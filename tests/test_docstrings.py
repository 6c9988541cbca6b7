"""Every public name is documented in full."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

import irmm_jax as irmm

API = (Path(__file__).parent.parent / "docs/api.rst").read_text(encoding="utf-8")
RESULTS = re.findall(r"autoclass:: ([\w.]+)\.(\w+)\(\)", API)


def section(documented, title):
    text = inspect.getdoc(documented) or ""
    match = re.search(rf"^{title}:\n((?:    .*\n?)+)", text, re.MULTILINE)
    return match[1] if match else ""


def names_in(documented, *titles):
    entries = "".join(section(documented, title) for title in titles)
    return re.findall(r"\w+", " ".join(re.findall(r"^    (\w[\w, ]*):", entries, re.MULTILINE)))


@pytest.mark.parametrize("name", sorted(set(irmm.__all__) - {"Status"}))
def test_arguments_result_and_exceptions(name):
    documented = getattr(irmm, name)
    assert names_in(documented, "Args", "Attributes") == list(
        inspect.signature(documented).parameters
    )
    assert re.search(rf"^\.\. auto(function|class):: irmm_jax\.{name}$", API, re.MULTILINE)
    if not inspect.isclass(documented):
        assert all(section(documented, title) for title in ("Returns", "Raises", "Examples"))


@pytest.mark.parametrize(("module", "name"), RESULTS)
def test_the_fields_of_a_result(module, name):
    result = getattr(importlib.import_module(module), name)
    is_dataclass = dataclasses.is_dataclass(result)
    fields = [x.name for x in dataclasses.fields(result)] if is_dataclass else result._fields
    described = {x for base in result.__mro__[:-1] for x in names_in(base, "Attributes")}
    assert {x for x in fields if not x.startswith("_")} <= described
