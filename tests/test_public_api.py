"""The public names, signatures and flags are frozen: public_api.txt may only gain from here on.

After adding to the API, rewrite that file with `python tests/test_public_api.py`.
"""

import inspect
from functools import cached_property
from importlib import import_module
from pathlib import Path

from torchvarma.cli._arguments import build_parser

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = [
    "",
    ".functional",
    ".parametrizations",
    ".distributions",
    ".nn",
    ".data",
    ".analysis",
    ".estimation",
    ".lightning",
    ".lightning.pytorch",
    ".adapters.sktime",
    ".cli",
]


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(inspect.Signature(bare))


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchvarma")]
    if hasattr(kind, "_fields"):
        yield f" has fields {', '.join(kind._fields)}"
    elif any("__init__" in vars(base) for base in ours):
        yield signature(kind.__init__)
    for name in sorted({name for base in ours for name in vars(base) if not name.startswith("_")}):
        member = getattr(kind, name, None)
        if inspect.isroutine(member) and not isinstance(member, cached_property):
            yield f".{name}{signature(member)}"
        elif isinstance(member, property | cached_property):
            yield f".{name}"


def describe():
    seen = {}
    for module in (import_module("torchvarma" + suffix) for suffix in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if seen.setdefault(value, path) != path:
                yield f"{path} is {seen[value]}"
            elif inspect.isclass(value):
                yield path
                yield from (path + member for member in members(value))
            else:
                yield path + (signature(value) if callable(value) else "")
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            flags = " ".join(action.option_strings) or action.metavar
            yield f"torchvarma {command} {flags} = {action.default!r}"


def test_the_public_api_is_the_pinned_one():
    assert list(describe()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(describe()) + "\n")
