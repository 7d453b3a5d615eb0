"""The rules of docs/architecture.md."""

import ast
import re
from importlib.util import resolve_name

from .helpers import REPOSITORY

# A package may import those before it.
ORDER = ["ops", "optim", "convert", "io", "models", "transforms", "datasets", "checks", "planning"]
ORDER += ["engine.weights", "engine.configs", "engine.network", "engine.prediction"]
ORDER += ["engine.conversion", "engine.runs", "engine", "inference", "export", "analysis", "cli"]


def imports():
    for path in (REPOSITORY / "dau_seg").rglob("*.py"):
        package = ".".join(path.relative_to(REPOSITORY).parts[:-1])
        source = re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", path.read_text())
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((package, f"{module}.{alias.name}") for alias in node.names)


def rank(name):
    return next((i for i, p in enumerate(ORDER) if f"{name}.".startswith(f"dau_seg.{p}.")), -1)


def test_no_package_reaches_into_anothers_private_modules():
    private = [(package, name) for package, name in imports() if "._" in name]
    assert len(private) > 100
    assert [(p, n) for p, n in private if not f"{p}.".startswith(n.partition("._")[0] + ".")] == []


def test_imports_point_one_way():
    assert [(package, name) for package, name in imports() if rank(name) > rank(package)] == []
