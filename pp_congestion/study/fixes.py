"""Python to paste, inside a sentence. It is marked so that nothing wraps or rewords it on its way to the reader."""

import html
import re
import textwrap
from collections.abc import Callable

_CODE = re.compile(r"(?<=: )`([^`]+)`\.?(?=\s|$)")
_WIDTH = 100


def with_fix(lead: str, *code: str) -> str:
    """A sentence that offers lines of Python."""
    return f"{lead}: `" + "\n".join(code) + "`"


def has_fix(text: str) -> bool:
    """Whether the text offers Python to paste."""
    return bool(_CODE.search(text))


def change_prose(text: str, change: Callable[[str], str]) -> str:
    """Apply ``change`` to everything but the code."""
    return "".join(f"`{part}`" if k % 2 else change(part) for k, part in enumerate(_CODE.split(text)))


def as_html(text: str) -> str:
    """The text escaped, with its code as ``<code>``."""
    parts = map(html.escape, _CODE.split(text))
    return "".join(f"<code>{part}</code>" if k % 2 else part for k, part in enumerate(parts))


def wrapped(label: str, text: str, indent: int) -> str:
    """The text beside its label. Code gets a whole line, without the indent that Python would refuse."""
    lines: list[str] = []
    for k, part in enumerate(_CODE.split(text)):
        if k % 2:
            lines.append(part)
        elif part.strip():
            first = ("" if lines else label).ljust(indent)
            lines.append(
                textwrap.fill(
                    part.strip(), _WIDTH, initial_indent=first, subsequent_indent=" " * indent, break_on_hyphens=False
                )
            )
    return "\n".join(lines)
