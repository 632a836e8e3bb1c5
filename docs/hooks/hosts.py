"""A page that would load anything from another host fails the build. Links to other hosts are fine."""

import re

from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

LOADED = re.compile(r"""<(?:\w+\s[^>]*?\bsrc|link\s[^>]*?\bhref)=["']?((?:https?:)?//[^"'\s>]+)""")


def on_post_page(output: str, page: Page, **_: object) -> None:
    for address in LOADED.findall(output):
        get_plugin_logger("hosts").warning("%s loads %s from another host", page.file.src_uri, address)
