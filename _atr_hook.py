"""Registers adaptive_tr once a program imports `pyomo.environ`, or `casadi` under the switch.

A .pth file loads this into every Python process, so it imports nothing and never raises.
"""

import os
import sys

SWITCH = "ADAPTIVE_TR_AS_IPOPT"

# Importing the module on the right does the work, once the one on the left has been imported.
followers = {"pyomo.environ": "pyomo_tr", "casadi": "casadi_tr.switch"}


def is_switched_on() -> bool:
    return os.environ.get(SWITCH, "").strip().lower() not in ("", "0", "no", "false", "off")


def _is_followed(name: str) -> bool:
    return name in followers and (name != "casadi" or is_switched_on())


def _followed(spec: object, name: str) -> object:
    execute = spec.loader.exec_module  # type: ignore[attr-defined]

    def execute_and_follow(module: object) -> None:
        execute(module)
        try:
            __import__(followers[name])
        except Exception as error:  # else an explicit import will show what is wrong
            if is_switched_on():
                print(f"{SWITCH} has no effect on {name}: {error!r}", file=sys.stderr)

    spec.loader.exec_module = execute_and_follow  # type: ignore[attr-defined]
    return spec


class _Finder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> object:
        if not _is_followed(name):
            return None
        try:
            others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
            specs = (finder.find_spec(name, path) for finder in others)  # type: ignore[arg-type]
            return _followed(next(filter(None, specs)), name)
        except Exception:
            return None


def _follow_on_the_path() -> None:
    """A finder ahead of ours may go straight to the path, as that of IDAES's tests does."""
    from importlib.machinery import PathFinder

    find = PathFinder.find_spec

    def find_spec(cls: type, name: str, path: object = None, target: object = None) -> object:
        spec = find(name, path, target)  # type: ignore[arg-type]
        return _followed(spec, name) if spec and spec.loader and _is_followed(name) else spec

    PathFinder.find_spec = classmethod(find_spec)  # type: ignore[assignment, method-assign]


sys.meta_path.insert(0, _Finder())  # type: ignore[arg-type]
if is_switched_on():
    _follow_on_the_path()
