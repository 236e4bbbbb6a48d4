"""Imports point the way that docs/development.md draws, and kernels use only what is watched."""

import ast
import graphlib
from collections import defaultdict

import pytest

from diaggym.base.jit import SHARED_FILES
from independent import ROOT

PACKAGES = [ROOT / "diaggym", ROOT / "agents/diaggym_agents", ROOT / "benchmarks/diaggym_bench"]
# Each folder of `diaggym` may import from those on earlier lines.
LAYERS = [
    {"base"},
    {"model"},
    {"pathway"},
    {"envs", "solver"},
    {"policies"},
    {"scoring", "servers", "datasets"},
    {"plots", "populations"},
]
WAYS_IN = ("diaggym.toolkit", "diaggym.analysis", "diaggym.wrappers", "diaggym.plots")
COMPILED = {"kernel", "long_kernel", "subroutine", "inlined"}


def module_name(path, package):
    parts = path.relative_to(package.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


FILES = {module_name(path, top): path for top in PACKAGES for path in top.rglob("*.py")}
TREES = {module: ast.parse(path.read_text("utf-8")) for module, path in FILES.items()}


def imports(module):
    """The module of ours that each name comes from, wherever the import statement stands."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found = [(alias.asname or alias.name, alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            full = {
                alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names
            }
            found = [(name, path if path in FILES else node.module) for name, path in full.items()]
        else:
            continue
        yield from ((name, source) for name, source in found if source.startswith("diaggym"))


def folder_of(module):
    """A module that lies directly in a package counts as a folder of its own."""
    is_own_folder = FILES[module].name == "__init__.py" or module.count(".") == 1
    return module if is_own_folder else module.rpartition(".")[0]


def test_no_import_goes_by_an_old_path():
    assert [(m, source) for m in FILES for _, source in imports(m) if source not in FILES] == []


def test_no_folder_imports_one_that_imports_it():
    graph = defaultdict(set)
    for module in FILES:
        sources = {folder_of(source) for _, source in imports(module)}
        graph[folder_of(module)] |= sources - {folder_of(module)}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("diaggym") < order.index("diaggym_agents") < order.index("diaggym_bench")


def test_each_folder_of_the_core_imports_only_from_below():
    depth = {folder: i for i, layer in enumerate(LAYERS) for folder in layer}
    assert set(depth) == {path.parent.name for path in PACKAGES[0].glob("*/__init__.py")}
    for module in FILES:
        package, folder, *_ = f"{module}.".split(".")
        if package == "diaggym" and folder in depth:
            used = {f"{source}.".split(".")[1] for _, source in imports(module)} - {folder}
            assert all(depth[other] < depth[folder] for other in used), module


def test_the_audit_is_entered_only_through_its_package():
    audit = "diaggym.policies.audit"
    outside = [module for module in FILES if not module.startswith(audit)]
    used = {source for module in outside for _, source in imports(module)}
    assert {source for source in used if source.startswith(audit)} == {audit}


def test_the_upper_packages_come_in_by_the_toolkit():
    upper = [module for module in FILES if module.startswith("diaggym_")]
    inner = [
        (m, source) for m in upper for _, source in imports(m) if source.startswith("diaggym.")
    ]
    assert [(m, source) for m, source in inner if not source.startswith(WAYS_IN)] == []


def test_every_name_of_the_toolkit_is_used():
    used = set()
    for module in (module for module in FILES if module.startswith("diaggym_")):
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.ImportFrom) and node.module == "diaggym.toolkit":
                used |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "toolkit":
                used.add(node.attr)
    assert {name for name, _ in imports("diaggym.toolkit")} == used


def names_compiled_in(module):
    """The globals that the module's kernels use, and those that these were computed from."""
    made_from = defaultdict(set)
    waiting = []
    for node in TREES[module].body:
        if isinstance(node, ast.FunctionDef) and COMPILED & set(names_in(*node.decorator_list)):
            waiting += set(names_in(*node.body)) - {each.arg for each in node.args.args}
        elif isinstance(node, ast.Assign):
            for target in names_in(*node.targets):
                made_from[target] |= set(names_in(node.value))
    found = set()
    while waiting:
        found.add(name := waiting.pop())
        waiting += made_from[name] - found
    return found


def names_in(*nodes):
    return [part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name)]


@pytest.mark.parametrize("module", [module for module in FILES if names_compiled_in(module)])
def test_a_kernel_uses_only_files_that_its_cache_watches(module):
    """numba compiles in the value of a global, and would not notice an edit to it elsewhere."""
    watched = {PACKAGES[0] / name for name in SHARED_FILES}
    compiled_in = names_compiled_in(module)
    sources = {name: FILES[source] for name, source in imports(module) if name in compiled_in}
    assert {name: path for name, path in sources.items() if path not in watched} == {}
