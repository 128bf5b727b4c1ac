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


class _Finder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> object:
        if name not in followers or (name == "casadi" and not is_switched_on()):
            return None
        try:
            others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
            spec = next(filter(None, (finder.find_spec(name, path) for finder in others)))  # type: ignore[arg-type]
            execute = spec.loader.exec_module  # type: ignore[union-attr]

            def execute_and_follow(module: object) -> None:
                execute(module)  # type: ignore[arg-type]
                try:
                    __import__(followers[name])
                except Exception as error:  # else an explicit import will show what is wrong
                    if is_switched_on():
                        print(f"{SWITCH} has no effect on {name}: {error!r}", file=sys.stderr)

            spec.loader.exec_module = execute_and_follow  # type: ignore[union-attr, method-assign]
        except Exception:
            return None
        return spec


sys.meta_path.insert(0, _Finder())  # type: ignore[arg-type]
