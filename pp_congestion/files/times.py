"""The time of each row, from one column or several: a date and a clock, numbered hours, or a start and an end."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_congestion.errors import shorten, warn
from pp_congestion.files import dates
from pp_congestion.files.cells import CellError, refuse_cells, whole
from pp_congestion.files.columns import Column, Table
from pp_congestion.files.titles import marks_ends

TIME_COLUMNS = {
    "date": ("datum", "start_date", "date_from", "datum_von", "startdatum", "delivery_date", "settlement_date"),
    "time": ("timestamp", "datetime", "time_of_day", "zeit", "uhrzeit", "zeitstempel", "zeitpunkt", "mtu"),
    "start": ("from", "begin", "start_time", "time_from", "interval_start", "von", "anfang", "beginn", "uhrzeit_von"),
    "end": ("to", "end_time", "time_to", "interval_end", "bis", "ende", "uhrzeit_bis"),
    "end_date": ("date_to", "datum_bis", "enddatum"),
    "year": ("jahr",),
    "month": ("monat",),
    "day": ("tag",),
    "hour": ("stunde",),
    "hour_beginning": ("hour_starting",),
    "hour_ending": (),
    "minute": (),
    "period": ("interval", "settlement_period", "periode"),
    "time_zone": ("zeitzone", "zeitzone_von"),
}
"""The columns that tell the time, with their other headers."""
_COUNTS = ("hour_ending", "hour_beginning", "hour", "period")
_PERIOD_MINUTES = (60, 30, 15, 10, 5)
_DASH = "[-\u2013]"
_MINUTE = pd.Timedelta(minutes=1)


@dataclass(frozen=True)
class Times:
    """The start of each row of ``table``, its length in hours if it has an end, and the columns that tell them."""

    table: Table
    stamps: pd.DatetimeIndex | None = None
    hours: np.ndarray | None = None
    columns: tuple[Column, ...] = ()

    def numbers(self, column: Column, unit: str, *, default: float | None = None) -> np.ndarray:
        """As ``Table.numbers``. The energy between a start and an end gives the mean power."""
        stated = self.table.stated(column, unit)
        if self.hours is not None and stated and all(each.kind == f"{unit}h" for each in stated):
            return self.table.numbers(column, default=default, unit=f"{unit}h") / self.hours
        return self.table.numbers(column, default=default, unit=unit)


def read_times(table: Table, values: Sequence[Column], otherwise: int | None = None, *, sorts: bool = False) -> Times:
    """The times in the ``TIME_COLUMNS``, or else in the column ``otherwise``; without stamps if there are no dates.

    A row for the hour that a clock change skips is dropped if it has nothing in the columns ``values``. Times that run
    backwards or leave gaps give a warning, unless the caller ``sorts`` them and takes each row by itself.
    """
    read = _Reader(table, values)
    texts = read.starts(otherwise)
    if texts is None:
        return Times(table)
    first, options = read.columns[0], table.options
    parts = pd.Series(texts).str.extract(rf"(?is)^(.*?)(?: {_DASH} (\d.*?))?(?: \((\w{{3}}/\w{{4}})\))?$")
    ends = read.ends(parts[1])
    zone = read.zone(parts[2])
    texts = (parts[0] + read.zone_of_rows()).to_numpy(object)
    with table.placing(first):
        local, offset = dates.wall_clock(texts, options.dayfirst)
        if read.count is None:
            stamps = dates.instants(local, offset, texts, zone, table.is_blank(values))
        else:
            texts = texts + f", {read.count.replace('_', ' ')} " + table.text(read.count)
            local, stamps = read.counted(local, offset, texts, zone)
    kept = ~stamps.isna()
    if not kept.any():
        raise table.error("has no time that exists", column=first)
    table, stamps = table if kept.all() else table.where(kept), stamps[kept]
    with table.placing(first):
        dates.check_unique(stamps, texts[kept])
    _check_order(table, local[kept], stamps, sorts)
    hours = None if ends is None else _lengths(table, local[kept], stamps, texts[kept], ends[kept], read.columns[-1])
    if hours is not None and not sorts:
        _warn_of_gaps(table, stamps, hours)
    stamps = stamps.tz_convert(options.timezone or "UTC") if stamps.tz else stamps
    return Times(table, stamps, hours, tuple(read.columns))


def _check_order(table: Table, local: pd.DatetimeIndex, stamps: pd.DatetimeIndex, sorts: bool) -> None:
    back = stamps[1:] < stamps[:-1]
    midnight = back & (local[1:] == local[:-1].normalize()) & (local[:-1].hour == 23)
    problem = "00:00 follows the last hour of the same date; write 24:00 or the next date, or sort the rows"
    table.refuse(np.r_[False, midnight], problem)
    if back.any() and not sorts:
        rows = shorten(table.rows[1:][back], 4)
        warn(
            f"{table.source}: the time runs backwards in row {rows}. The steps keep this order; sort the rows by time."
        )


def _warn_of_gaps(table: Table, stamps: pd.DatetimeIndex, hours: np.ndarray) -> None:
    """The result is indexed by the starts, whose spacing might be taken for the length of a step."""
    if len(stamps) > 1 and hours.min() == hours.max():
        apart = np.median(np.diff(np.sort(stamps.values)) / np.timedelta64(1, "h"))
        if not np.isclose(apart, hours[0]):
            warn(
                f"{table.source}: its rows last {hours[0]:g} h but start {apart:g} h apart. "
                f"Totals over these rows need step_hours={hours[0]:g}."
            )


class _Reader:
    """Puts the columns together. ``columns`` are those taken so far, and ``count`` numbers the hours or periods."""

    def __init__(self, table: Table, values: Sequence[Column]) -> None:
        self.table = table
        taken = {column if isinstance(column, str) else table.columns[column] for column in values}
        self._has = [name for name in TIME_COLUMNS if name in table and name not in taken]
        self.columns: list[Column] = []
        self.count: str | None = None

    def starts(self, otherwise: int | None) -> np.ndarray | None:
        """Each row's date, with its time of day unless ``count`` has that."""
        table, has = self.table, self._has
        clocks: list[str] = [name for name in ("time", "start") if name in has]
        clocks += [name for name in ("hour", "hour_beginning", "period") if name in has and not table.is_numeric(name)]
        if clocks and not table.is_numeric(clocks[0]) and dates.is_date(self._first(clocks[0])):
            return self._take(clocks[0])
        count = next((name for name in _COUNTS if name in has), None)
        if "date" in has and (clocks or count or not table.is_numeric("date") or dates.is_date(self._first("date"))):
            days = self._take("date")
        elif {"year", "month", "day"} <= set(has):
            year, month, day = (self._whole(name) for name in ("year", "month", "day"))
            table.refuse([len(text) != 4 for text in year], "must have four digits", column="year")
            days = year + "-" + month + "-" + day
        elif "day" in has and dates.is_date(self._first("day")):
            days = self._take("day")
        elif otherwise is None and not (clocks and not table.is_numeric(clocks[0])):
            return None
        else:
            days = self._take(clocks.pop(0) if otherwise is None else table.columns[otherwise] or otherwise)
            clocks = [name for name in clocks if name not in self.columns]
            count = None if count in self.columns else count
        if (
            "end" in has
            and not clocks
            and not count
            and "end" not in self.columns
            and ":" not in _without_midnight(days)[0]
        ):
            clocks = [] if dates.is_date(self._first("end")) else ["end"]
        days = _without_midnight(days)
        if any(":" in text for text in days):
            return np.array([text if ":" in text else f"{text} 00:00" for text in days], dtype=object)
        if clocks:
            return days + " " + self._clock(clocks[0])
        self.count = count
        return days

    def ends(self, in_cells: pd.Series) -> np.ndarray | None:
        """Each row's end, which may be only a time of day."""
        if {"end", "end_date"} & set(self.columns):
            warn(f"{self.table.source}: the rows have an end but no start, so their times are those of their ends.")
            return None
        if "end_date" in self._has and self.count is None:
            days = self._take("end_date")
            return _without_midnight(days) + " " + self._clock("end") if "end" in self._has else days
        if "end" in self._has and self.count is None:
            return self._take("end")
        if in_cells.notna().all():
            return in_cells.to_numpy(object)
        if (
            self.count is None
            and "start" not in self.columns
            and marks_ends(map(self.table.label, self.columns), self.table.titles)
        ):
            warn(f"{self.table.source}: its times are said to be ends, so the rows' times are those of their ends.")
        return None

    def zone(self, in_cells: pd.Series) -> dates.Zone:
        """The zone that the headers or the cells name, such as CET/CEST."""
        names = {name.lower() for name in in_cells.dropna()}
        if len(names) == 1 and (name := names.pop()) in dates.SUMMER_ZONES:
            return dates.SUMMER_ZONES[name]
        self.table.refuse(in_cells.notna(), "ends in a time zone that is not known", column=self.columns[0])
        return self.table.zone([*self.columns, *([self.count] if self.count else [])])

    def zone_of_rows(self) -> np.ndarray | str:
        """What a column with each row's zone adds to its time."""
        if "time_zone" not in self._has or self.count:
            return ""
        self.columns.insert(1, "time_zone")
        return " " + self.table.text("time_zone")

    def counted(
        self, days: pd.DatetimeIndex, offset: np.ndarray, texts: np.ndarray, zone: dates.Zone
    ) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
        """The times on the clock and the instants, from the days and the numbers of their hours or periods."""
        table, name = self.table, str(self.count)
        if name != "period" and "period" in self._has:
            raise table.error("has both hours and periods; keep one, or give the time of day", rows=[table.header_row])
        number = self._integers(name, 25 if name != "period" else 300)
        is_short_day = zone is not None and name == "hour" and _fill_a_short_day(days, number, zone)
        from_one = is_short_day or self._counts_from_one(name, number)
        table.refuse(number < from_one, "counts from 1", column=name)
        number -= from_one
        length = 60 if name != "period" else self._period_minutes(number.max() + 1)
        minutes = number * length + (self._integers("minute", 59) if "minute" in self._has else 0)
        local = days + pd.to_timedelta(minutes, unit="min")
        by_day = pd.Series(number).groupby(days.to_numpy())
        last = (by_day.transform("max").to_numpy() + 1) * length
        if zone is None:
            is_short = (last == 23 * 60) & (by_day.transform("size").to_numpy() * length == last) & (days < days.max())
            odd = (minutes >= 24 * 60) | (is_short & dates.near_clock_change(days) & (minutes + length == last))
            refuse_cells(odd, texts, f"is on a day without 24 hours, as at a clock change; {dates.ZONE_ADVICE}")
            return local, local
        midnight, following = (
            each.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")
            for each in (days, days + pd.Timedelta(days=1))
        )
        # On the day of a clock change, the numbers either run on, or skip or repeat an hour as the clock does.
        runs_on = (last <= (following - midnight) / _MINUTE) & ~days.isin(days[pd.Index(texts).duplicated()])
        runs_on &= (from_one or name == "period") and "minute" not in self._has
        refuse_cells(~runs_on & (minutes >= 24 * 60), texts, f"is past the end of that day in {zone}")
        stamps = dates.instants(local, offset, texts, zone, runs_on)
        return local, stamps.where(~runs_on, midnight + pd.to_timedelta(minutes, unit="min"))

    def _counts_from_one(self, name: str, number: np.ndarray) -> bool:
        if name != "hour":
            return name == "hour_ending" or (name == "period" and number.min() > 0)
        if number.min() > 0 and number.max() < 24:
            warn(
                f"{self.table.source}: the hours have neither a 0 nor a 24, and hour {number[0]} was read as the one "
                f"from {number[0]}:00. Call the column 'hour beginning' to confirm that, or else 'hour ending'."
            )
        return bool(number.min() > 0 and number.max() >= 24)

    def _period_minutes(self, count: int) -> int:
        """The length of the periods of which a day has so many, give or take the hour of a clock change."""
        for minutes in _PERIOD_MINUTES:
            if count * minutes in (23 * 60, 24 * 60, 25 * 60):
                return minutes
        problem = f"{count} periods fill no day, so their length is not known"
        if count > 24:
            raise self.table.error(f"{problem}; give the time of day instead", column="period")
        warn(f"{self.table.source}: {problem}. They were read as hours; give the time of day if they are not.")
        return 60

    def _first(self, column: Column) -> str:
        text = self.table.where(np.arange(len(self.table)) == 0).date_texts(column)[0]
        return re.split(f" {_DASH} ", text)[0]

    def _take(self, column: Column) -> np.ndarray:
        self.columns.append(column)
        return self.table.date_texts(column)

    def _whole(self, column: str) -> np.ndarray:
        return np.array([whole(text) for text in self._take(column)], dtype=object)

    def _clock(self, column: str) -> np.ndarray:
        """Times of day. Beside a date, ``10:00-11:00`` is an interval."""
        interval = re.compile(rf"^(\d\d?:\d\d){_DASH}(\d\d?:\d\d)$")
        return np.array([interval.sub(r"\1 - \2", text) for text in self._take(column)], dtype=object)

    def _integers(self, column: str, most: int) -> np.ndarray:
        texts = [re.sub("(?::00)+$", "", text) for text in self._whole(column)]
        numbers = np.array([int(text) if re.fullmatch("[0-9]{1,4}", text) else -1 for text in texts])
        self.table.refuse((numbers < 0) | (numbers > most), f"must be a whole number from 0 to {most}", column=column)
        return numbers


def _fill_a_short_day(days: pd.DatetimeIndex, hours: np.ndarray, zone: dates.Zone) -> bool:
    """Whether these are the hours 1 to 23 of the day on which the clock skips one."""
    if hours.tolist() != list(range(1, 24)):
        return False
    clock = days + pd.to_timedelta(hours, unit="h")
    return clock.tz_localize(zone, ambiguous=np.ones(23, bool), nonexistent="NaT").hasnans


def _without_midnight(days: np.ndarray) -> np.ndarray:
    """A spreadsheet's dates come with a time of 00:00. It goes if no row has another."""
    bare = np.array([re.sub(r"[ T]00:00(?::00)?$", "", text) for text in days], dtype=object)
    return days if any(":" in text for text in bare) else bare


def _lengths(
    table: Table, local: pd.DatetimeIndex, stamps: pd.DatetimeIndex, starts: np.ndarray, ends: np.ndarray, at: Column
) -> np.ndarray:
    """The hours from each start to its end. The clock's jump at a clock change does not count."""
    with table.placing(at):
        if dates.is_date(ends[0]):
            both = np.concatenate([starts, ends])
            unread = np.array([not dates.is_date(text) for text in ends])
            refuse_cells(unread, ends, "is not a date such as 2024-01-31 13:45")
            try:
                end = dates.wall_clock(both, table.options.dayfirst)[0][len(starts) :]
            except CellError as error:
                raise CellError(np.logical_or(*np.split(error.bad, 2)), str(error)) from None
        else:
            end = dates.wall_clock(local.strftime("%Y-%m-%d ").to_numpy(object) + ends, None)[0]
            end = end.where((end > local) | (end != end.normalize()), end + pd.Timedelta(days=1))
        minutes = np.array((end - local) / _MINUTE)
        minutes = np.where(minutes > 5, np.ceil(minutes / 5) * 5, minutes)  # some end at 00:14:59
        near = dates.near_clock_change(local)
        usual = np.median(minutes if near.all() else minutes[~near])
        minutes[near & (np.abs(minutes - usual) == 60) & (usual <= 60)] = usual
        refuse_cells(minutes <= 0, ends, "is the end of its row, but is not after the start")
    if minutes.max() > minutes.min():
        warn(
            f"{table.source}: its rows last from {minutes.min():g} to {minutes.max():g} minutes, "
            "but only their starts are kept."
        )
    joined = np.flatnonzero((end[:-1] == local[1:]) & (minutes[:-1] > 60))
    minutes[joined] = (stamps[joined + 1] - stamps[joined]) / _MINUTE
    return minutes / 60
