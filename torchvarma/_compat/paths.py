"""The private paths that released pickles name, and where those classes are now.

A pickle records the module in which each class was defined. When such a module moves, add its old
name here, so that `pickle.load` still finds the class.
"""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "_kernels.lti": "_systems.lti",
    "data._tables": "_compat.stand_ins",
    "estimation._coordinates": "_compat.stand_ins",
    "estimation._estimate": "estimation._search.estimate",
    "estimation._posterior": "estimation._bayes.posterior",
    "estimation._problem.sample": "_compat.stand_ins",
    "estimation._restrictions": "estimation._problem.restrictions",
    "estimation._result": "estimation._results.result",
    "estimation._setup": "_compat.stand_ins",
    "estimation._uncertainty": "_compat.stand_ins",
    "lightning._data": "lightning._standalone",
    "lightning._monitor": "lightning._standalone",
    "lightning._sequence": "lightning._standalone",
    "lightning._varma": "lightning._standalone",
    "models._polynomials": "models",
}


class _Forwarder(ModuleType):
    """Stands under an old name, and imports the new module when a class is asked for."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that walk sys.modules must not set off the import
            raise AttributeError(name)
        target = _MOVED[self.__name__.removeprefix("torchvarma.")]
        return getattr(import_module(f"torchvarma.{target}"), name)


def forward_old_paths() -> None:
    for old in _MOVED:
        sys.modules.setdefault(f"torchvarma.{old}", _Forwarder(f"torchvarma.{old}"))
