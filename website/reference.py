"""MkDocs hooks that write the API reference: a page for each module with names in its `__all__`."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = {"diaggym": ".", "diaggym_agents": "agents", "diaggym_bench": "benchmarks"}
# Users get these from Gymnasium, so they are in no `__all__`.
ENVIRONMENTS = """\
# Environments

`gymnasium.make` gives a `DiagnosisEnv`, and `gymnasium.make_vec` a `DiagnosisVectorEnv`.

::: diaggym.envs.single.DiagnosisEnv
    options: {heading_level: 2, show_root_full_path: false}

::: diaggym.envs.vector.DiagnosisVectorEnv
    options: {heading_level: 2, show_root_full_path: false}
"""


class Page(NamedTuple):
    title: str
    uri: str
    markdown: str


_pages: list[Page] = []


def on_config(config: MkDocsConfig) -> None:
    _pages[:] = [Page("Environments", "reference/environments.md", ENVIRONMENTS)]
    section: list[object] = [{page.title: page.uri} for page in _pages]
    for package, folder in PACKAGES.items():
        top = griffe.load(package, search_paths=[ROOT / folder])
        pages = [_page_of(module) for module in _public_modules(top)]
        _pages.extend(pages)
        section.append({package: [{page.title: page.uri} for page in pages]})
    config.nav.append({"API reference": section})


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for page in _pages:
        files.append(File.generated(config, page.uri, content=page.markdown))
    return files


def _public_modules(module: griffe.Module) -> Iterator[griffe.Module]:
    if module.exports:
        yield module
    for _, member in sorted(module.members.items()):
        if isinstance(member, griffe.Module):
            yield from _public_modules(member)


def _page_of(module: griffe.Module) -> Page:
    """Functions come before classes, most of which are their results."""
    members = [module[name] for name in module.exports]
    functions = [member.name for member in members if member.is_function]
    classes = [member.name for member in members if member.is_class]
    options = f"{{heading_level: 1, members: {functions + classes}}}"
    title = module.path.partition(".")[2] or module.path
    return Page(
        title, f"reference/{module.path}.md", f"::: {module.path}\n    options: {options}\n"
    )
