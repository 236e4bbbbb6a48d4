"""The source files of a user's modules: all that is imported and neither installed nor ours."""

import ast
import importlib.util
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

OURS = ("diaggym", "diaggym_agents", "diaggym_bench", "__main__")
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))

Sources = dict[str, bytes]  # by path, from the folder that the module is imported from


def collect(modules: Iterable[str]) -> Sources:
    """These modules, their packages, and all that their import statements lead to."""
    sources: Sources = {}
    waiting = list(modules)
    seen = {""}
    while waiting:
        if (module := waiting.pop()) in seen:
            continue
        seen.add(module)
        waiting.append(module.rpartition(".")[0])
        for relative, path in _files_of(module):
            sources[relative] = path.read_bytes()
            _drop_stale_bytecode(path)
            waiting += _imports(sources[relative], package=relative.split("/")[:-1])
    return dict(sorted(sources.items()))


def module_of(relative: str) -> str:
    return relative.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def are_unedited(sources: Sources) -> bool:
    found = {name: path for relative in sources for name, path in _files_of(module_of(relative))}
    return all(name in found and found[name].read_bytes() == sources[name] for name in sources)


def _files_of(module: str) -> Iterator[tuple[str, Path]]:
    """The file of a user's module, if it is one, by its relative and its full path."""
    stem = module.replace(".", "/")
    for root in _roots(module.partition(".")[0]):
        for relative in (f"{stem}/__init__.py", f"{stem}.py"):
            if (root / relative).is_file():
                yield relative, root / relative
                return


def _roots(package: str) -> list[Path]:
    """The user's folders that have a top-level module. Nothing is imported to find them."""
    try:
        spec = importlib.util.find_spec(package) if package not in OURS else None
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    origin = spec.origin if spec.has_location else None
    places = spec.submodule_search_locations or [origin or ""]
    return [Path(place).parent for place in places if place and not _is_installed(Path(place))]


def _is_installed(path: Path) -> bool:
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or path.is_relative_to(_STANDARD_LIBRARY)


def _drop_stale_bytecode(source: Path) -> None:
    """Python overlooks an edit that keeps a file's size and falls within the same second."""
    cached = Path(importlib.util.cache_from_source(str(source)))
    with suppress(OSError):
        if cached.stat().st_mtime_ns <= source.stat().st_mtime_ns:
            cached.unlink()


def _imports(code: bytes, package: list[str]) -> Iterator[str]:
    """What the import statements of a file in `package` may name."""
    try:
        nodes = ast.walk(ast.parse(code))
    except SyntaxError:  # the run that imports it will say so
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            module = [node.module] if node.module else []
            yield from (".".join([*base, *module, alias.name]) for alias in node.names)
