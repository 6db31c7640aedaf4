"""The public names are the intended ones, and their docstrings can serve as the API reference."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import skhsmm

PUBLIC = [
    "skhsmm",
    "skhsmm.actigraphy",
    "skhsmm.datasets",
    "skhsmm.exceptions",
    "skhsmm.families",
    "skhsmm.families.laws",
    "skhsmm.likelihood",
    "skhsmm.metrics",
    "skhsmm.model_selection",
    "skhsmm.plotting",
    "skhsmm.sktime",
    "skhsmm.terms",
]
# The command's entry point, and the homes of names that are public in ``skhsmm`` itself.
UNLISTED = [
    "skhsmm.cli",
    "skhsmm.estimators",
    "skhsmm.inference",
    "skhsmm.preprocessing",
    "skhsmm.priors",
]


def public_callables():
    for module in map(import_module, PUBLIC):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or inspect.isclass(value):
                yield pytest.param(value, id=f"{module.__name__}.{name}")


def own_methods(cls):
    """The public methods that skhsmm defines, and not those that come from scikit-learn."""
    for name, method in inspect.getmembers(cls, inspect.isroutine):
        is_public = not name.startswith("_") or name == "__call__"
        if is_public and (getattr(method, "__module__", None) or "").startswith("skhsmm"):
            yield name, method


def unmentioned(function, doc):
    """The named parameters that neither head an entry of `doc` nor are in backticks there."""
    entries = re.findall(r"^(\w+(?:, \w+)*)(?: : |\n    \S)", doc, re.MULTILINE)
    mentioned = {"self", *", ".join(entries).split(", "), *re.findall(r"`(\w+)`", doc)}
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and name not in mentioned
    ]


@pytest.mark.parametrize("public", list(public_callables()))
def test_docstring_is_complete(public):
    assert public.__doc__, "an inherited docstring describes something else"
    if inspect.isclass(public) and issubclass(public, Warning):
        return
    doc = inspect.getdoc(public)
    assert not unmentioned(public, doc)
    examples = doctest.DocTestParser().get_examples(doc.partition("\nExamples\n--------\n")[2])
    assert any(example.want for example in examples), "no example shows its output"
    assert not any(example.options.get(doctest.SKIP) for example in examples)
    if inspect.isfunction(public):
        assert "\nReturns\n-------\n" in doc
        return
    for name, method in own_methods(public):
        method_doc = inspect.getdoc(method)
        assert method_doc, name
        # An override takes its base's text, and the class explains the family's own parameters.
        lacking = unmentioned(method, method_doc if method.__doc__ else f"{method_doc}\n{doc}")
        assert not lacking, name


def test_selector_shows_the_estimators_signatures():
    for name, method in own_methods(skhsmm.DwellSelector):
        original = getattr(skhsmm.ApproxHSMM, name)
        assert inspect.signature(method) == inspect.signature(original), name


def test_public_modules_are_the_intended_ones():
    package = Path(skhsmm.__file__).parent
    found = set()
    for file in package.rglob("*.py"):
        path = file.parent if file.stem == "__init__" else file.with_suffix("")
        parts = path.relative_to(package.parent).parts
        if not any(part.startswith("_") for part in parts):
            found.add(".".join(parts))
    assert found == {*PUBLIC, *UNLISTED}


@pytest.mark.parametrize("name", PUBLIC + UNLISTED)
def test_module_with_public_names_defines_all(name):
    module = import_module(name)
    defined = {
        key
        for key, value in vars(module).items()
        if not key.startswith("_") and getattr(value, "__module__", None) == name
    }
    assert not defined or hasattr(module, "__all__")
    assert all(hasattr(module, key) for key in getattr(module, "__all__", ()))
