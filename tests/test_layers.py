"""Imports run one way, from each layer to those below it."""

import ast

from support import ROOT

LAYERS = [
    {"__init__", "__main__"},
    {"_cli"},
    {"torch"},
    {"cvxpy", "losses", "plot"},
    {"_flow", "_files", "_losses"},
    {"_batch"},
    {"_solve"},
    {"_derivatives"},
    {"_core"},
    {"_problem", "_solution", "steps"},
    {"_inputs", "_extras"},
    {"_sparse"},
    {"_gram"},
    {"_lanes"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_each_layer_imports_only_those_below():
    for path in (ROOT / "jaxlp").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxlp").parts[0].removesuffix(".py")
        used = {parts[1] for parts in imports(path) if parts[0] == "jaxlp"} - {own, "__version__"}
        assert all(DEPTH[name] > DEPTH[own] for name in used), (path, used)


def test_the_benchmarks_do_not_import_the_tests():
    helpers = {"tests", *(path.stem for path in (ROOT / "tests").glob("*.py"))}
    for path in (ROOT / "benchmarks").glob("*.py"):
        assert not helpers & {parts[0] for parts in imports(path)}, path
