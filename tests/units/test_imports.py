"""Imports run one way, from each layer to those below it."""

import ast
import graphlib

from support import ROOT

LAYERS = [
    {"__init__", "__main__"},
    {"_cli"},
    {"torch"},
    {"cvxpy", "layers", "losses", "plot"},
    {"_flow", "_files", "_learning"},
    {"_modelling"},
    {"_batch"},
    {"_solve"},
    {"_derivatives"},
    {"_tiers"},
    {"_core"},
    {"_problem", "_solution", "steps"},
    {"_inputs", "_extras", "_ownership"},
    {"_sparse"},
    {"_factor"},
    {"_primitives"},
    {"_runtime"},
    {"_lanes"},
    {"_warnings"},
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


def test_no_tier_imports_another_or_the_kernel():
    tiers = [path.parent for path in (ROOT / "jaxlp/_tiers").glob("*/__init__.py")]
    assert len(tiers) > 1
    for tier in tiers:
        for path in tier.glob("*.py"):
            used = {parts[2] for parts in imports(path) if parts[:2] == ["jaxlp", "_tiers"]}
            assert used <= {tier.name}, (path, used)


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those only for type checking, count too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "jaxlp").rglob("*.py")
    }
    graph = {
        name: {".".join(p[:end]) for p in imports(path) for end in (-1, None)} & paths.keys()
        for name, path in paths.items()
    }
    assert "jaxlp._tiers.stand_in" in graph["jaxlp._tiers.kernel"]
    graphlib.TopologicalSorter(graph).prepare()  # raises if there is one


def test_the_benchmarks_do_not_import_the_tests():
    helpers = {"tests", *(path.stem for path in (ROOT / "tests").glob("*.py"))}
    for path in (ROOT / "benchmarks").glob("*.py"):
        assert not helpers & {parts[0] for parts in imports(path)}, path


def test_one_module_alone_asks_what_a_device_is():
    """Only then does the tests' pretended accelerator reach all that a real one would."""
    readers = {
        path.name
        for path in (ROOT / "jaxlp").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr in ("platform", "platforms", "default_backend")
        and ast.unparse(node) != "sys.platform"
    }
    assert readers == {"target.py"}
