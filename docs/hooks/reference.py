"""The reference: a page for each name in an ``__all__``, their list, and links to them from the manual."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

# Links, headings and code blocks are matched only to be passed over.
CODE = re.compile(r"<(a|h\d|pre)\b.*?</\1>|<code>(?:pc\.)?(?:\w+\.)?(\w+)</code>", re.DOTALL)


class Entry(NamedTuple):
    path: str  # as users import it
    topic: str  # the subpackage that defines it
    is_class: bool
    summary: str


entries: dict[str, Entry] = {}


def public_names(module: griffe.Module) -> dict[str, Entry]:
    """The names in ``__all__``, and those of the modules among them."""
    found = {}
    for name in map(str, module.exports or ()):
        member = module[name]
        target = member.final_target if member.is_alias else member
        if target.is_module:
            found |= public_names(target)
        elif target.docstring:
            summary = " ".join(target.docstring.value.split("\n\n")[0].split())
            found[name] = Entry(member.path, target.path.split(".")[1], target.is_class, summary)
        elif not name.startswith("_"):
            get_plugin_logger("reference").warning("%s has no docstring", member.path)
    return found


def listing() -> str:
    """A table for each topic, with the functions first."""
    rows = defaultdict(list)
    for name, entry in sorted(entries.items(), key=lambda item: (item[1].topic, item[1].is_class, item[0])):
        summary = entry.summary.replace("|", r"\|")
        rows[entry.topic].append(f"| [`{name}`](reference/{entry.path}.md) | {summary} |\n")
    return "".join(
        f"\n\n## {topic.replace('_', ' ').capitalize()}\n\n| name | what it is |\n|---|---|\n{''.join(lines)}"
        for topic, lines in rows.items()
    )


def on_files(files: Files, config: MkDocsConfig) -> None:
    entries.clear()
    entries.update(public_names(griffe.load("pp_congestion", search_paths=[Path(config.docs_dir).parent])))
    for name, entry in entries.items():
        heading = entry.path.replace("pp_congestion", "pc", 1)
        text = f"---\ntitle: {name}\n---\n\n::: {entry.path}\n    options:\n      heading: {heading}\n"
        files.append(File.generated(config, f"reference/{entry.path}.md", content=text))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    return markdown + listing() if page.file.src_uri == "reference.md" else markdown


def on_page_content(html: str, page: Page, files: Files, **_: object) -> str:
    """A public name that is set as code links to its page."""

    def link(match: re.Match[str]) -> str:
        if match[2] not in entries:
            return match[0]
        target = files.src_uris[f"reference/{entries[match[2]].path}.md"]
        return f'<a href="{get_relative_url(target.url, page.url)}">{match[0]}</a>'

    return CODE.sub(link, html)
