"""Check that each stub in lwfast/_kernels agrees with the installed module that it describes.

mypy's stubtest cannot read a compiled function's arguments, so those are read from the signatures
that Cython writes into the docstrings.
"""

import ast
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any


def _stub_arguments(function: ast.FunctionDef) -> list[str]:
    """Their names, with "=" after those that have a default."""
    given = function.args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults + given.kw_defaults
    pairs = zip(given.args + given.kwonlyargs, defaults, strict=True)
    return [each.arg + "=" * bool(default) for each, default in pairs if each.arg != "self"]


def _built_arguments(built: Any) -> list[str] | None:
    """None for an operator or a function of fused types, which show no arguments."""
    signature = re.match(r"[\w.]+\((.*)\)", built.__doc__ or "")
    if signature is None or "_fused_" in signature[1]:
        return None
    parts = re.sub(r"\[.*?\]|\(.*?\)", "", signature[1]).split(",")
    names = [re.search(r"(\w+)(?:(=).*)?$", part) for part in parts]
    return [name[1] + (name[2] or "") for name in names if name and name[1] != "self"]


def _faults(body: list[ast.stmt], owner: Any, where: str) -> Iterator[str]:
    for node in body:
        target = node.targets[0] if isinstance(node, ast.Assign) else getattr(node, "target", None)
        name = getattr(node, "name", None) or getattr(target, "id", None)
        if name is None:
            continue
        if not hasattr(owner, name):
            yield f"{where}.{name} is only in the stub"
        elif isinstance(node, ast.FunctionDef):
            built = _built_arguments(owner if name == "__init__" else getattr(owner, name))
            if built not in (None, _stub_arguments(node)):
                yield f"{where}.{name} takes {built}, but its stub {_stub_arguments(node)}"
        elif isinstance(node, ast.ClassDef):
            built = getattr(owner, name)
            fields = tuple(n.target.id for n in node.body if isinstance(n, ast.AnnAssign))
            if getattr(built, "_fields", fields) != fields:
                yield f"{where}.{name} has the fields {built._fields}, but its stub {fields}"
            yield from _faults(node.body, built, f"{where}.{name}")


def faults(stub: Path) -> Iterator[str]:
    module = import_module(".".join(stub.with_suffix("").parts))
    body = ast.parse(stub.read_text("utf-8")).body
    yield from _faults(body, module, module.__name__)
    described = {getattr(node, "name", None) for node in body}
    for name, value in vars(module).items():
        is_own = getattr(value, "__module__", None) == module.__name__
        if is_own and not isinstance(value, type) and callable(value) and name not in described:
            yield f"{module.__name__}.{name} is not in the stub"


if __name__ == "__main__":
    stubs = sorted(Path("lwfast/_kernels").rglob("*.pyi"))
    found = [fault for stub in stubs for fault in faults(stub)]
    print(*found, f"{len(stubs)} stubs, {len(found)} faults", sep="\n")
    sys.exit(bool(found) or not stubs)
