"""Describes the Python names and the flags of whichever sketchwatch is imported.

Each release's description is a fixture, which `python -m tests.upgrade.record RELEASE` wrote.
"""

import inspect
import re
import subprocess
from importlib import import_module

PACKAGES = ("sketches", "sketches.documents", "sketches.matrices", "consumers.matrices")
EXTENSIONS = ("sketches.extension", "sketches.documents.extension", "sketches.matrices.extension")
_OURS = ("sketches", "consumers")


def python_names(packages=PACKAGES + EXTENSIONS):
    """For each public name and member, its parameters; None if it is not called."""
    found = {}
    for package in packages:
        module = import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{package}.{name}"] = _parameters(value)
            for member in _members(value) if inspect.isclass(value) else ():
                found[f"{package}.{name}.{member}"] = _parameters(getattr(value, member, None))
    return found


def flags(program):
    """The words of `--help` that a script may rely on: flags, choices and commands."""
    text = subprocess.run([*program, "--help"], capture_output=True, text=True, check=True).stdout
    options, _, commands = text.partition("Options:")[2].partition("Commands:")
    heads = " ".join(re.findall(r"^  (-.*?)(?:  |$)", options, re.M))
    choices = "|".join(re.findall(r"\[(.*?\|.*?)\]", heads)).split("|")
    words = re.findall(r"(?<![\w-])--?\w[\w-]*", heads) + re.findall(r"^  (\w+)", commands, re.M)
    return sorted(filter(None, {*words, *choices}))


def _members(kind):
    for base in kind.__mro__:
        if base.__module__.startswith(_OURS):
            for name in {*vars(base), *vars(base).get("__annotations__", ())}:
                is_operator = name.startswith("__") and inspect.isfunction(vars(base).get(name))
                if not name.startswith("_") or (is_operator and name in _OPERATORS):
                    yield name


_OPERATORS = ("__len__", "__iter__", "__contains__", "__getitem__", "__call__", "__eq__", "__add__")


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
    ]


def still_accepts(now, then):
    """Whether each call that the parameters `then` allowed means the same with `now`."""
    if then is None or now is None:
        return then is now

    def by_position(parameters):
        return [p.partition("=")[0] for p in parameters if p.startswith("positional")]

    def named(parameters):
        return dict(p.split(" ", 1)[1].partition("=")[::2] for p in parameters)

    old, new = named(then), named(now)
    added = [p for p in now if not named([p]).keys() <= old.keys()]
    return (
        by_position(now)[: len(by_position(then))] == by_position(then)
        and all(name in new and default in ("", new[name]) for name, default in old.items())
        and all("=" in p or p.startswith("var_") for p in added)
    )
