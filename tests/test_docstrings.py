"""`help()` stands alone: every public parameter is documented, and every example runs."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
from conftest import MAN, psa_rows

import icjm_utils as icjm

MADE_BY_THE_PACKAGE = ("Fit", "Forecast", "Plan", "Validation")  # users never call these classes


def public():
    for name in icjm.__all__:
        value = getattr(icjm, name)
        if name == "plot":
            yield from ((f"plot.{each}", getattr(value, each)) for each in value.__all__)
            continue
        yield name, value
        if inspect.isclass(value):
            members = [each for each in vars(value) if not each.startswith("_")]
            fields = getattr(value, "__dataclass_fields__", ())
            yield from ((f"{name}.{each}", getattr(value, each)) for each in members if each not in fields)


PUBLIC = dict(public())


def entries(docstring, section):
    """The names under a numpydoc heading that have a description."""
    text = re.search(rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.M | re.S)
    lines = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", text[1], re.M) if text else []
    return [name.strip("* ") for line in lines for name in line.split(",")]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_result_is_documented(name):
    value, docstring = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert docstring
    if name in MADE_BY_THE_PACKAGE:
        fields = {each for each in getattr(value, "__dataclass_fields__", ()) if not each.startswith("_")}
        assert fields <= set(entries(docstring, "Attributes"))
    elif callable(value) and not name.endswith("Warning"):
        signature = inspect.signature(value)
        assert entries(docstring, "Parameters") == [each for each in signature.parameters if each != "self"]
        assert inspect.isclass(value) or signature.return_annotation is None or "Returns\n---" in docstring


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = psa_rows([0, 1, 2], [4.6, 5.2, 6.3])
    forecast = icjm.published("icjm1").predict(rows, MAN, last_negative=1, now=2, seed=1)
    names = {"icjm": icjm, "np": np, "pd": pd, "forecast": forecast}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
