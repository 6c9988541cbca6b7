"""Every public name is documented in full."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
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


@pytest.mark.parametrize(
    "method",
    [
        irmm.Moments.from_samples,
        irmm.Moments.gaussian,
        *(getattr(irmm.MomentEquations, x) for x in ("initial", "__call__", "outputs", "state")),
    ],
)
def test_the_methods_of_public_classes(method):
    parameters = [x for x in inspect.signature(method).parameters if x != "self"]
    assert names_in(method, "Args") == parameters
    assert section(method, "Returns") and section(method, "Raises")


ARGUMENTS = {
    **dict.fromkeys(("state", "first", "second"), irmm.State()),
    **dict.fromkeys(("v1", "omega1", "v2", "omega2", "direction"), (1.0, 0.0, 0.0)),
    "times": [1.0],
    "heating": irmm.Heating(0.1),
    "degree": 4,
    "moments": irmm.Moments.gaussian(np.eye(6)),
}
TAKING_A_GAS = [
    name
    for name in sorted(set(irmm.__all__) - {"Status"})
    if "gas" in inspect.signature(getattr(irmm, name)).parameters
]


@pytest.mark.parametrize("name", TAKING_A_GAS)
def test_the_documented_exceptions_are_raised(name):
    function = getattr(irmm, name)
    _, *others = inspect.signature(function).parameters.values()
    needed = [x for x in others if x.default is x.empty and x.kind != x.VAR_KEYWORD]
    arguments = [ARGUMENTS[x.name] for x in needed]
    assert "TypeError" in section(function, "Raises")
    with pytest.raises(TypeError, match=r"gas must be an irmm\.Gas"):
        function((0.8, 0.5), *arguments)
    if name != "collide":  # which alone takes friction without a model
        assert "ValueError" in section(function, "Raises")
        with pytest.raises(ValueError, match="friction"):
            function(irmm.Gas(0.8, 0.5, friction=0.1), *arguments)
