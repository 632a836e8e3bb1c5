"""Read the history of a demand response resource from a CSV file or a workbook."""

import numpy as np
import pandas as pd

from pp_congestion.errors import InputError, shorten, warn
from pp_congestion.files.tables import Table, read_table
from pp_congestion.paths import FilePath

_ALIASES = {
    "delivered_mw": ("delivered", "reduction", "reduction_mw", "p_mw", "mw"),
    "enrolled_mw": ("enrolled", "capacity_mw"),
    "called": ("event", "dispatched"),
    "time": ("timestamp", "datetime", "time_of_day"),
    "date": ("day",),
}
_CALLED = dict.fromkeys(("yes", "y", "true", "x", "1"), "yes") | dict.fromkeys(("no", "n", "false", "0"), "no")


def read_history(
    path: FilePath,
    *,
    column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Read what a resource delivered from a CSV or xlsx file, in the form that ``fit_response_model`` takes.

    The file has the column ``delivered_mw``, the MW by which the load fell; an empty cell in it is a gap. It may
    have ``time`` (or ``date`` and ``time``), which becomes the index, ``enrolled_mw``, and ``called`` (yes or no,
    true or false, 1 or 0; empty is no).

    Args:
        column: the header of the delivered MW, if it is another, as in a file with several resources.
        sheet: the sheet of a workbook, if several hold a history.
        encoding: the code page of a CSV file, if it is neither Unicode nor Windows-1252.
        decimal: ``"."`` or ``","``, if the numbers leave it open, as ``1,500`` does.
        dayfirst: whether ``01/02/2024`` is in February, if the dates leave it open.
        timezone: the zone of local times, such as ``"Europe/Berlin"``. It is needed at a clock change.

    Example:
        >>> import pathlib, tempfile
        >>> import pp_congestion as pc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "history.csv")
        ...     _ = path.write_text("Time;Delivered MW\\n2024-07-15 18:00;1,5\\n2024-07-15 19:00;0\\n")
        ...     history = pc.read_history(path)
        >>> pc.fit_response_model(history, 1.5).expected_share
        0.5
    """
    if column is not None and not isinstance(column, str):
        raise InputError(f"column must be a header, not {column!r}")
    delivered = "delivered_mw" if column is None else column
    table = read_table(
        path,
        required=(delivered,),
        optional=tuple(name for name in _ALIASES if name != "delivered_mw"),
        aliases={name: others for name, others in _ALIASES.items() if column is None or name != "delivered_mw"},
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        timezone=timezone,
    )
    columns = {"delivered_mw": table.numbers(delivered, default=np.nan)}
    if "enrolled_mw" in table:
        columns["enrolled_mw"] = table.numbers("enrolled_mw", default=np.nan)
        table.refuse(columns["enrolled_mw"] < 0, "must not be negative", column="enrolled_mw")
    if "called" in table:
        columns["called"] = _called(table)
    history = pd.DataFrame(columns, index=_times(table))
    unread = [name for name in table.columns if name and name not in _ALIASES]
    if unread and column is None and not ("called" in table and isinstance(history.index, pd.DatetimeIndex)):
        warn(f"{table.source}: not read: {shorten(map(repr, unread))}. Times go under 'time' and calls under 'called'.")
    return history.sort_index(kind="stable")


def _called(table: Table) -> np.ndarray:
    if not table.is_numeric("called"):
        return table.choice("called", _CALLED, default="no") == "yes"
    values = table.numbers("called", default=0.0)
    table.refuse(~np.isin(values, (0, 1)), "must be 1 or 0", column="called")
    return values == 1


def _times(table: Table) -> pd.DatetimeIndex | None:
    if "date" in table:
        return table.timestamps("date", time="time" if "time" in table else None).rename("time")
    if "time" in table:
        return table.timestamps("time").rename("time")
    saved_index = table.columns[0] == "" and not table.is_numeric(0)
    return table.timestamps(0).rename("time") if saved_index else None
