"""Every public name is documented, its examples hold, and what it returns can be imported."""

import dataclasses
import doctest
import functools
import inspect
import re
import textwrap
import typing
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
import jaxcredit.study

SUBPACKAGES = [value for name in jc.__all__ if inspect.ismodule(value := getattr(jc, name))]
PACKAGES = [jc, *SUBPACKAGES, jaxcredit.study, jaxcredit.intensity]
# Members that only other layers of the package call. Their docstrings start with "Internal:".
HAVE_INTERNALS = (jc.data.PanelView, jaxcredit.intensity.Belief)


def exported():
    """Each public class and function, under the first of its names."""
    found = {}
    for package in PACKAGES:
        for name in package.__all__:
            if not inspect.ismodule(value := getattr(package, name)):
                found.setdefault(value, f"{package.__name__}.{name}")
    return found


def own_bases(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("jaxcredit")]


def members(kind):
    """A class's public methods and properties, with those that it inherits from our own classes."""
    found = {name: member for base in reversed(own_bases(kind)) for name, member in vars(base).items()}
    for name, member in found.items():
        is_property = isinstance(member, property | functools.cached_property)
        if name.startswith("_") or not (is_property or inspect.isroutine(getattr(kind, name, None))):
            continue
        member = member if is_property else inspect.unwrap(getattr(kind, name))
        if not (kind in HAVE_INTERNALS and member.__doc__.startswith("Internal:")):
            yield name, getattr(member, "__func__", member)


def public_api():
    found = dict(exported())
    for kind, path in exported().items():
        for name, member in members(kind) if inspect.isclass(kind) else ():
            found.setdefault(member, f"{path}.{name}")
    return {path: value for value, path in found.items()}


API = public_api()


def section(value, title):
    """The text under a heading of the docstring."""
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", inspect.cleandoc(value.__doc__), re.MULTILINE)
    return textwrap.dedent(found[1]) if found else ""


def named_in(value, title):
    return re.findall(r"^\**(\w+)(?: \(.*\))?: \S", section(value, title), re.MULTILINE)


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.name not in ("self", "cls")]


def fields(kind):
    names = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return [name for name in getattr(kind, "_fields", names) if not name.startswith("_")]


def faults(value):
    if not (value.__doc__ or "").strip():
        yield "has no docstring"
    elif inspect.isclass(value):
        yield from class_faults(value)
    elif callable(value):
        wanted = arguments(value)
        if section(value, "Keyword Args"):
            wanted.pop()  # that section names the keys of **options
        if (named := named_in(value, "Args")) != wanted:
            yield f"names the arguments {named}, not {wanted}"
        has_result = inspect.signature(value).return_annotation not in (None, typing.NoReturn)
        if has_result and not (section(value, "Returns") or section(value, "Yields")):
            yield "does not say what it returns"


def class_faults(kind):
    def described(classes):
        titles = ("Args", "Attributes")
        return {name for one in classes if one.__doc__ for title in titles for name in named_in(one, title)}

    # A dataclass's fields may be described by its bases. A constructor that is written out speaks for itself.
    has_constructor = re.search(r"^    def __init__\(", inspect.getsource(kind), re.MULTILINE)
    missing = set(fields(kind)) - described([kind, *own_bases(kind)])
    missing |= set(arguments(kind.__init__) if has_constructor else ()) - described([kind])
    if missing:
        yield f"does not describe {sorted(missing)}"


def test_every_public_name_describes_its_arguments_and_its_result():
    assert {"jaxcredit.Fit.predict", "jaxcredit.Panel.from_frame", "jaxcredit.risk.Forecast.counts"} < set(
        API
    )
    assert [f"{path} {fault}" for path, value in API.items() for fault in faults(value)] == []


def test_a_gap_in_a_docstring_is_noticed():
    def scaled(value, factor) -> float:
        """Multiply.

        Args:
            value: a number.
        """

    @dataclasses.dataclass
    class Result:
        """A result."""

        value: float

    assert list(faults(scaled)) == [
        "names the arguments ['value'], not ['value', 'factor']",
        "does not say what it returns",
    ]
    assert list(faults(Result)) == ["does not describe ['value']"]
    assert list(faults(lambda: None)) == ["has no docstring"]


def returned(value):
    """The annotations of what a function or property gives, or of a class's public fields."""
    if inspect.isclass(value):
        hints = typing.get_type_hints(value)
        return [hints[name] for name in fields(value)]
    function = getattr(value, "fget", None) or getattr(value, "func", value)
    return [typing.get_type_hints(inspect.unwrap(function))["return"]]


def types_in(annotation):
    yield typing.get_origin(annotation) or annotation
    for part in typing.get_args(annotation):
        yield from types_in(part)


def test_every_type_that_is_returned_can_be_imported():
    ours = {
        kind: path
        for path, value in API.items()
        for annotation in returned(value)
        for kind in types_in(annotation)
        if inspect.isclass(kind) and kind.__module__.startswith("jaxcredit")
    }
    assert {jc.diagnostics.Backtest, jc.portfolio.PairOutcomes, jc.data.PanelView} < set(ours)
    public = exported()
    assert [f"{path} gives a {kind.__name__}" for kind, path in ours.items() if kind not in public] == []


def test_the_overview_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"`(\w+)`", page))
    assert [path for path in exported().values() if path.rpartition(".")[2] not in listed] == []


@pytest.fixture
def notebook(monkeypatch, tmp_path):
    """The names that an example may assume, in a scratch folder. Whatever it sets in JAX is undone."""
    monkeypatch.chdir(tmp_path)
    had_x64 = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield {"jc": jc, "jax": jax, "np": np, "pd": pd}
    jax.config.update("jax_enable_x64", had_x64)


@pytest.mark.slow
@pytest.mark.parametrize("path", [path for path, value in API.items() if ">>>" in (value.__doc__ or "")])
def test_example(path, notebook):
    example = doctest.DocTestParser().get_doctest(API[path].__doc__, notebook, path, None, 0)
    assert any(step.want for step in example.examples), "An example must show a result."
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)
