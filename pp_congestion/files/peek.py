"""Look at the header of a table without reading its cells."""

from collections.abc import Collection

from pp_congestion.files.access import reading
from pp_congestion.files.headers import Wanted
from pp_congestion.files.sheets import open_sheets
from pp_congestion.paths import FilePath, as_path


def find_headers(path: FilePath, headers: Collection[str], encoding: str | None = None) -> list[str]:
    """Those of these headers that a visible sheet of the file has, with or without a unit."""
    path, wanted = as_path(path), Wanted(optional=tuple(headers), units=dict.fromkeys(headers, ""))
    with reading(path, "table"):
        heads = [sheet.head for sheet in open_sheets(path, wanted, encoding) if not sheet.hidden]
    return [name for name in headers if any(head and name in head.names for head in heads)]
