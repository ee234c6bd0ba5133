"""Each public name has a docstring that ``help`` and a reference page can show, and its examples run."""

import doctest
import functools
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import ipmstats as ipm


def public_members():
    for name in ipm.__all__:
        each = getattr(ipm, name)
        if inspect.ismodule(each):
            yield from ((f"{name}.{inner}", getattr(each, inner)) for inner in each.__all__)
            continue
        yield name, each
        for inner, member in vars(each).items() if inspect.isclass(each) else ():
            member = getattr(member, "__func__", member)
            if not inner.startswith("_") and (
                inspect.isfunction(member) or isinstance(member, (property, functools.cached_property))
            ):
                yield f"{name}.{inner}", member


MEMBERS = dict(public_members())


def test_each_docstring_gives_the_parameters_and_what_is_returned():
    lacking = []
    for name, member in MEMBERS.items():
        text = inspect.getdoc(member) or ""
        lacking += [] if text else [f"{name}: a docstring"]
        if inspect.isfunction(member):
            signature = inspect.signature(member)
            section = re.search(r"^Parameters\n-+\n(.*?)(?:\n\n|\Z)", text, re.M | re.S)
            listed = re.findall(r"\w+", " ".join(re.findall(r"^[^\s:][^:\n]*", section[1] if section else "", re.M)))
            lacking += [f"{name}: {p}" for p in signature.parameters if p not in ("self", "cls", *listed)]
            if signature.return_annotation != "None" and "Returns\n-------" not in text:
                lacking.append(f"{name}: what it returns")
    assert len(MEMBERS) > 200
    assert lacking == []


@pytest.fixture(scope="module")
def names():
    """What the examples take as given."""
    model = ipm.Model.from_file(ipm.datasets.example("perennial"))
    fit = model.fit()
    return {"ipm": ipm, "model": model, "fit": fit, "draws": fit.bootstrap(20)}


@pytest.mark.parametrize("name", [name for name, member in MEMBERS.items() if ">>>" in (inspect.getdoc(member) or "")])
def test_the_example_runs(name, names, request, monkeypatch, tmp_path):
    if "fetch(" in inspect.getdoc(MEMBERS[name]):  # The files are there already, so nothing is downloaded.
        monkeypatch.setenv("IPMSTATS_DATA", str(request.getfixturevalue("data_dir")))
    monkeypatch.chdir(tmp_path)
    scope = dict(names)
    for example in doctest.DocTestParser().get_examples(inspect.getdoc(MEMBERS[name])):
        exec(example.source, scope)
    plt.close("all")
