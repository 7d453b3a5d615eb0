"""The rules of docs/architecture.md."""

import ast
import re
from importlib.util import resolve_name

from .helpers import REPOSITORY

# A package may import those before it.
ORDER = [
    "ops",
    "optim",
    "convert",
    "io",
    "models",
    "datasets",
    "checkpoints",
    "config",
    "inference",
]
ORDER += ["engine", "export", "analysis", "cli"]


def imports():
    """Of our own modules: absolute or relative, under any condition, or by ``import_module``."""
    for path in (REPOSITORY / "dau_seg").rglob("*.py"):
        package = ".".join(path.relative_to(REPOSITORY).parts[:-1])
        names = imported_names(path.read_text(), package)
        yield from ((package, name) for name in names if name.startswith("dau_seg."))


def imported_names(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            # As far as it is written out.
            written = re.match(r"f?'([\w.]*)", ast.unparse(node.args[0]))
            yield resolve_name(written[1], package) if written else "dau_seg.?"


def test_every_kind_of_import_is_seen():
    source = """
if TYPE_CHECKING:
    from ..cli import main
import dau_seg.export
importlib.import_module(f"..analysis._{name}", __name__)
import_module(name)
"""
    found = set(imported_names(source, "dau_seg.io"))
    assert found == {"dau_seg.cli.main", "dau_seg.export", "dau_seg.analysis._", "dau_seg.?"}


def rank(name):
    return next((i for i, p in enumerate(ORDER) if f"{name}.".startswith(f"dau_seg.{p}.")), -1)


def test_no_package_reaches_into_anothers_private_modules():
    private = [(package, name) for package, name in imports() if "._" in name]
    assert len(private) > 100
    assert [(p, n) for p, n in private if not f"{p}.".startswith(n.partition("._")[0] + ".")] == []


def test_imports_point_one_way_but_for_the_lazy_public_names():
    upwards = {(package, name) for package, name in imports() if rank(name) > rank(package)}
    assert {package for package, _ in upwards} == {"dau_seg"}
