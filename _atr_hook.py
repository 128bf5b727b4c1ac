"""Registers adaptive_tr once a program imports `pyomo.environ`.

A .pth file loads this into every Python process, so it imports nothing and never raises.
"""

import sys


class _Finder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> object:
        if name != "pyomo.environ":
            return None
        try:
            others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
            spec = next(filter(None, (finder.find_spec(name, path) for finder in others)))  # type: ignore[arg-type]
            execute = spec.loader.exec_module  # type: ignore[union-attr]

            def execute_and_register(module: object) -> None:
                execute(module)  # type: ignore[arg-type]
                try:
                    import pyomo_tr  # noqa: F401
                except Exception:  # an explicit `import pyomo_tr` will show what is wrong
                    pass

            spec.loader.exec_module = execute_and_register  # type: ignore[union-attr, method-assign]
        except Exception:
            return None
        return spec


sys.meta_path.insert(0, _Finder())  # type: ignore[arg-type]
