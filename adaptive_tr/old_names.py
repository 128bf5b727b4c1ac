"""The modules in which the pickles of earlier releases look for their classes."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "adaptive_tr.comparison": "adaptive_tr.studies.comparison",
    "adaptive_tr.many": "adaptive_tr.studies.many",
    "adaptive_tr.result": "adaptive_tr.problem.result",
    "pyomo_tr.contrib": "pyomo_tr.solvers.contrib",
}


class _Forwarded(ModuleType):
    """Stands for a module that has moved, and imports it on first use."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools ask every loaded module for `__file__` and the like
            raise AttributeError(name)
        return getattr(import_module(_MOVED[self.__name__]), name)


def forward_old_names() -> None:
    sys.modules.update({name: _Forwarded(name) for name in _MOVED})
