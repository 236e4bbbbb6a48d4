"""Imports point the way that docs/development.md draws."""

import ast

import pytest

from independent import ROOT

# Each folder of `diaggym` may import from those on earlier lines.
LAYERS = [
    {"base"},
    {"model"},
    {"pathway"},
    {"envs", "policies", "solver", "servers"},
    {"scoring"},
]
WAYS_IN = ("diaggym.toolkit", "diaggym.analysis", "diaggym.plots")
ALSO = {"solver": {"servers"}, "servers": {"policies"}, "policies": {"envs"}}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield path.name, node.module
            elif isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)


@pytest.mark.parametrize("folder", sorted(set().union(*LAYERS)))
def test_a_folder_imports_only_from_below(folder):
    depth = next(i for i, layer in enumerate(LAYERS) if folder in layer)
    allowed = {folder}.union(*LAYERS[:depth], ALSO.get(folder, ()))
    ours = [(f, m) for f, m in imports(f"diaggym/{folder}") if m.startswith("diaggym")]
    assert [(f, m) for f, m in ours if [*m.split("."), ""][1] not in allowed] == []


@pytest.mark.parametrize("package", ["agents/diaggym_agents", "benchmarks/diaggym_bench"])
def test_the_upper_packages_come_in_by_the_toolkit(package):
    inner = [(f, m) for f, m in imports(package) if m.startswith("diaggym.")]
    assert [(f, m) for f, m in inner if not m.startswith(WAYS_IN)] == []
