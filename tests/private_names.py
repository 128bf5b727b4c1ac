"""An import-linter contract: a library's private names are touched in one module alone."""

import ast
from pathlib import Path

from importlinter import Contract, ContractCheck, fields, output


class PrivateNames(Contract):
    packages = fields.ListField(subfield=fields.StringField())
    allowed = fields.ListField(subfield=fields.StringField())

    def check(self, graph, verbose):
        found = [
            f"{path}:{line}: {name}"
            for package in self.packages
            for path in sorted(Path(package).rglob("*.py"))
            if path.as_posix() not in self.allowed
            for line, name in _foreign_names(ast.parse(path.read_text(encoding="utf-8")))
            if name.startswith("_") and not name.startswith(("__", "_atr_hook"))
        ]
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for place in check.metadata["found"]:
            output.print_error(place)


def _foreign_names(tree):
    """Whatever is imported, or looked up on anything but the object itself."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=ast.Name(id="self" | "cls")):
                pass
            case ast.Attribute(attr=name):
                yield node.lineno, name
            case ast.Call(
                func=ast.Name(id="getattr" | "setattr" | "hasattr"),
                args=[_, ast.Constant(value=name), *_],
            ):
                yield node.lineno, name
            case ast.Import(names=names) | ast.ImportFrom(names=names):
                for path in (getattr(node, "module", ""), *(alias.name for alias in names)):
                    yield from ((node.lineno, name) for name in path.split("."))
