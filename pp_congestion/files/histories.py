"""Read the history of a demand response resource from a CSV file or a workbook."""

import numpy as np
import pandas as pd

from pp_congestion.errors import InputError
from pp_congestion.files.cells import plain
from pp_congestion.files.tables import Table, read_table
from pp_congestion.files.times import TIME_COLUMNS, read_times
from pp_congestion.paths import FilePath

_DELIVERED = ("delivered", "reduction", "reduction_mw", "p_mw", "mw")
_ALIASES = {"enrolled_mw": ("enrolled", "capacity_mw"), "called": ("event", "dispatched"), **TIME_COLUMNS}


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
    have times in one column or several, which become the index, ``enrolled_mw``, and ``called`` (yes or no, true
    or false, 1 or 0; empty is no). Values in kW are converted, and so are kWh if each row has a start and an end.

    Args:
        column: the header of the delivered MW, if it is another, as in a file with several resources.
        sheet: the sheet of a workbook or the file in an archive, if several hold a history.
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
        optional=tuple(_ALIASES),
        aliases=_ALIASES | ({delivered: _DELIVERED} if column is None else {}),
        units={delivered: "MW", "enrolled_mw": "MW"},
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        timezone=timezone,
    )
    _refuse_total(table)
    named = [table.columns.index(name) for name in ("date", "time") if name in table and name != delivered]
    saved_index = [0] if table.columns[0] == "" and not table.is_numeric(0) else []
    times = read_times(table, [delivered], next(iter(named + saved_index), None), sorts=True)
    table = times.table
    columns = {"delivered_mw": times.numbers(delivered, "MW", default=np.nan)}
    if "enrolled_mw" in table:
        columns["enrolled_mw"] = table.numbers("enrolled_mw", default=np.nan)
        table.refuse(columns["enrolled_mw"] < 0, "must not be negative", column="enrolled_mw")
    if "called" in table:
        columns["called"] = table.flags("called", default=False)
    read = (delivered, "enrolled_mw", "called", *times.columns)
    if column is None:
        table.warn_of_unread(read, "Times go under 'time' and calls under 'called'.")
    else:
        table.refuse_unit_columns(read)
    index = None if times.stamps is None else times.stamps.rename("time")
    return pd.DataFrame(columns, index=index).sort_index(kind="stable")


def _refuse_total(table: Table) -> None:
    """In a history without times, nothing else would tell a sum from a value."""
    is_total = [plain(text) in ("total", "sum", "summe", "gesamt") for text in table.text(0, default="")]
    if is_total[-1] and not all(is_total):
        raise table.error("is a total; remove it", rows=table.rows[-1:])
