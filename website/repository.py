"""MkDocs hooks that give the site the layout of the repository.

The README is the home page and the manual stays under `docs/`, so a relative link leads to the same
place in both. A link to any other file or folder gets a page that shows it. MkDocs checks them all.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from pygments.lexers import find_lexer_class_for_filename

ROOT = Path(__file__).resolve().parents[1]
LINK_TARGET = re.compile(r"\]\(([^)#:\s]+)[)#]")
FENCE_WITH_NAME = re.compile(r"^(```\w+) \w+$", re.M)
# Data is offered as a download, as it is no use to read.
DOWNLOADS = {".csv", ".json"}
NOT_SEARCHED = "---\nsearch:\n  exclude: true\n---\n"


class SourcePage(File):
    """A page that stands at the path of a file or folder that is not Markdown."""

    def __init__(self, path: Path, body: str, config: MkDocsConfig) -> None:
        uri = path.relative_to(ROOT).as_posix()
        super().__init__(
            uri,
            None,
            config.site_dir,
            config.use_directory_urls,
            dest_uri=f"{uri}.html",
            inclusion=InclusionLevel.NOT_IN_NAV,
        )
        self.content_string = f"{NOT_SEARCHED}# `{uri}`\n\n{body}\n"

    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> Files:
    manual = [file for file in files if file.src_dir == config.docs_dir]
    for file in manual:
        files.remove(file)
    paths = [ROOT / "README.md", *(Path(config.docs_dir, file.src_uri) for file in manual)]
    for path in [*paths, ROOT / "website/style.css"]:
        files.append(_as_it_is(path, config))
    for page in [path for path in paths if path.suffix == ".md"]:
        for target in _linked_from(page):
            _add_source(target, files, config)
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Drop the name after the language of a code block, which only the tests read."""
    return FENCE_WITH_NAME.sub(r"\1", markdown)


def _as_it_is(path: Path, config: MkDocsConfig) -> File:
    uri = path.relative_to(ROOT).as_posix()
    return File(uri, str(ROOT), config.site_dir, config.use_directory_urls)


def _linked_from(page: Path) -> Iterator[Path]:
    """A target that is missing is left out, for MkDocs to report."""
    for link in LINK_TARGET.findall(page.read_text("utf-8")):
        target = (page.parent / link).resolve()
        if target.exists() and ROOT in target.parents:
            yield target


def _add_source(path: Path, files: Files, config: MkDocsConfig) -> None:
    if files.get_file_from_path(os.path.relpath(path, ROOT)):
        return
    if path.is_dir():
        entries = [each for each in sorted(path.iterdir()) if _is_listed(each)]
        listing = "\n".join(f"- [`{each.name}`]({path.name}/{each.name})" for each in entries)
        files.append(SourcePage(path, listing, config))
        for entry in entries:
            _add_source(entry, files, config)
    elif path.suffix in DOWNLOADS:
        files.append(_as_it_is(path, config))
    else:
        lexer = find_lexer_class_for_filename(path.name)
        language = lexer.aliases[0] if lexer else "text"
        files.append(SourcePage(path, f"````{language}\n{path.read_text('utf-8')}````", config))


def _is_listed(path: Path) -> bool:
    return path.name != "__pycache__" and not path.name.startswith(".")
