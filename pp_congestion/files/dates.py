"""Dates and times as people write them, and clock changes."""

import calendar
import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.errors import InputError
from pp_congestion.files.cells import as_text, refuse_cells

Zone = str | datetime.tzinfo | None
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
)
_MONTHS = {"sept": 9, "mrz": 3} | {
    name[:length]: month for names in _MONTH_NAMES for month, name in enumerate(names.split(), 1) for length in (3, 9)
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 60, "mez": 60, "cest": 120, "mesz": 120}
SUMMER_ZONES = dict.fromkeys(("cet/cest", "mez/mesz", "cest", "mesz"), "Europe/Brussels") | {
    "wet/west": "Europe/Lisbon",
    "eet/eest": "Europe/Athens",
}
_PART = r"(\d{1,4}|[^\W\d_]{3,9})(?:st|nd|rd|th)?"
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:(\d{{4}})(\d\d)(\d\d)|{_PART}([-./ ]) ?{_PART}[-./, ] ?{_PART})"
    r"(?:(?:t|,? )(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?|uhr)?"
    rf" ?\(?({'|'.join(_ZONES)})?(?:([+-])(\d\d?):?(\d\d)?)?\)?)?"
    r"(?: [-\u2013] \d.*)?"  # an interval counts by its start
)
_FIXED, _USUAL, _EITHER, _UNKNOWN = range(4)  # the order in 2024-02-01, 01.02.2024, 01/02/2024 and 01-02-24
ZONE_ADVICE = "give the time zone, such as timezone='Europe/Berlin', or write the times with their UTC offset"


def check_timezone(timezone: Any) -> None:
    """Refuse what is not the name of a time zone."""
    try:
        zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(f"timezone={timezone!r} is not known; examples are 'UTC' and 'Europe/Berlin'") from None


def date_text(cell: Any) -> str:
    """A cell of a date or time column as text. A spreadsheet's times are fractions of a day, so they are rounded."""
    if isinstance(cell, datetime.datetime) and cell is not pd.NaT and cell.year < 2262:
        return (cell + datetime.timedelta(milliseconds=500)).replace(microsecond=0).isoformat(" ")
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell.replace(tzinfo=None)) - datetime.datetime.min
        return str(datetime.timedelta(seconds=round(cell.total_seconds()) % 86400))
    if isinstance(cell, datetime.timedelta) and cell is not pd.NaT:
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return as_text(cell)


def wall_clock(texts: np.ndarray, dayfirst: bool | None) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The times as the clock shows them, and their UTC offsets in minutes, NaN where they have none."""
    codes, distinct = pd.factorize(texts)
    year, first, second, seconds, offset, order = np.array([_split(text.lower()) for text in distinct])[codes].T
    if np.isnan(year[0]) and re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", texts[0]):
        refuse_cells(np.isnan(year), texts, "is a spreadsheet's number for a date; format these cells as dates")
    refuse_cells(np.isnan(year), texts, "is not a date such as 2024-01-31 13:45")
    as_day, as_month = _days(year, second, first), _days(year, first, second)
    if dayfirst is None:
        advice = "may start with the year; write it with four digits, or say dayfirst=True or dayfirst=False"
        refuse_cells(order == _UNKNOWN, texts, advice)
        as_month = as_month.where(order == _EITHER, as_day)
        refuse_cells(as_day.isna() & as_month.isna(), texts, "is not a day of the calendar")
        if as_day.hasnans and as_month.hasnans:
            other = texts[as_month.isna()][0]
            refuse_cells(as_day.isna(), texts, f"has the month first, but {other!r} has the day first")
        if not as_day.hasnans and not as_month.hasnans:
            advice = "may have the day or the month first; say which with dayfirst=True or dayfirst=False"
            refuse_cells(as_day != as_month, texts, advice)
        days = as_month if as_day.hasnans else as_day
    else:
        days = as_day if dayfirst else as_month.where(order != _FIXED, as_day)
        refuse_cells(days.isna(), texts, f"is not a day of the calendar with dayfirst={dayfirst}")
    odd = (np.abs(offset) > 14 * 60) | (np.abs(offset) % 60 == 15) | (len(np.unique(offset[offset < 0])) > 2)
    refuse_cells(odd, texts, "ends in a UTC offset or in the end of an interval; write an interval as 10:00 - 11:00")
    return days + pd.to_timedelta(np.round(seconds * 1000), unit="ms"), offset


def named_zone(text: str, timezone: str | None) -> Zone:
    """The zone that a header names. CET stands for the clock with or without summer time, so ``timezone`` decides."""
    name = text.lower().replace("_", "/")
    if name in ("cet", "mez"):
        if timezone and pd.Timestamp("2024-01-01", tz=timezone).utcoffset() != datetime.timedelta(hours=1):
            raise InputError(f"the times are in {text}, which timezone={timezone!r} is not")
        return timezone
    if fixed := re.fullmatch(r"(?:utc|gmt)(?: ?([+-])(0?\d|1[0-4])(?::([0-5]\d))?)?", name):
        offset = datetime.timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return datetime.timezone(-offset if fixed[1] == "-" else offset)
    if name.isalpha() and name not in SUMMER_ZONES:  # EST, too, is written for the clock all year
        used = {str(pd.Timestamp(2024, month, 1, tz=timezone).tzname()) for month in (1, 7)}
        if timezone and text not in {*used, *(each[:-2] + ending for each in used for ending in ("T", "PT"))}:
            raise InputError(f"the times are in {text}, which timezone={timezone!r} is not; name their own zone")
        return timezone
    check_timezone(zone := SUMMER_ZONES.get(name, text))
    return zone


def instants(
    local: pd.DatetimeIndex, offset: np.ndarray, texts: np.ndarray, zone: Zone, may_skip: Any = False
) -> pd.DatetimeIndex:
    """The times in ``zone`` if given, else in UTC if they carry offsets, else without a zone.

    Of two rows with the same time on the clock, the first is in summer time, or the last if the newest row is first.
    A time that the clock change skips is refused, or NaT where the mask ``may_skip`` is true.
    """
    bare = np.isnan(offset)
    if bare.all() and zone is None:
        return local
    told = (local - pd.to_timedelta(offset, unit="min")).tz_localize("UTC").tz_convert(zone or "UTC")
    if not bare.any():
        return told
    if zone is None or (told.tz_localize(None) != local)[~bare].any():  # some exports mark only the clock change
        refuse_cells(bare, texts, "has no UTC offset, but other rows have one")
    is_newest_first = local[0] > local[-1] and (local[1:] < local[:-1]).sum() > (local[1:] > local[:-1]).sum()
    is_summer = ~local.duplicated(keep="last" if is_newest_first else "first")
    stamps = local.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT").where(bare, told)
    refuse_cells(stamps.isna() & ~np.asarray(may_skip), texts, f"does not exist in {zone}: the clock change skips it")
    return stamps


def is_date(text: str) -> bool:
    """Whether the text is written like a date, with or without a time."""
    return not np.isnan(_split(text.lower())[0])


def near_clock_change(local: pd.DatetimeIndex) -> np.ndarray:
    """The early hours of the Sundays in spring and autumn."""
    return local.month.isin((3, 4, 9, 10, 11)) & (local.dayofweek == calendar.SUNDAY) & (local.hour <= 4)


def _split(text: str) -> tuple[float, ...]:
    """Year, day, month, seconds since midnight, UTC offset in minutes, and how certain the order is."""
    unreadable = (np.nan,) * 6
    if not (match := _STAMP.fullmatch(text)):
        return unreadable
    y, m, d, a, separator, b, c, hour, minute, second, half, zone, sign, zone_hours, zone_minutes = match.groups()
    order = _FIXED
    if y is None:
        if a.isdigit() and len(a) == 4:
            y, m, d = a, b, c
        elif a in _MONTHS:
            m, d, y = a, b, c
        else:
            d, m, y = a, b, c
            if b not in _MONTHS:
                order = _USUAL if separator == "." else _UNKNOWN if (separator, len(y)) == ("-", 2) else _EITHER
    m = str(_MONTHS.get(m, m))
    if not (y + m + d).isdecimal() or len(y) not in (2, 4):
        return unreadable
    hours, minutes, seconds = int(hour or 0), int(minute or 0), float((second or "0").replace(",", "."))
    if minutes > 59 or seconds >= 60 or (half and hours > 12):
        return unreadable
    seconds += 60 * minutes + 3600 * (hours % 12 + 12 * (half == "p") if half else hours)
    if seconds > 86400:
        return unreadable
    offset = _ZONES.get(zone, np.nan)
    if sign:
        offset = int(sign + "1") * (60 * int(zone_hours) + int(zone_minutes or 0))
    year = int(y) if len(y) == 4 else int(y) + (2000 if int(y) < 69 else 1900)
    return (year, int(d), int(m), seconds, offset, order) if 1700 <= year <= 2200 else unreadable


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> pd.DatetimeIndex:
    parts = pd.DataFrame({"year": year, "month": month, "day": day}).astype(int)
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce")).where((month <= 12) & (day <= 31))


def check_unique(stamps: pd.DatetimeIndex, texts: np.ndarray) -> None:
    """Refuse a repeated time, and a regular series without a zone that skips the hour of a clock change."""
    repeated = stamps.duplicated()
    if stamps.tz is None and len(stamps) > 2:
        season = near_clock_change(stamps)
        gaps = np.diff(stamps.to_numpy()) / np.timedelta64(1, "m")
        step = np.median(gaps)
        if 0 < step <= 60:
            skipped = season & np.r_[False, gaps == step + 60]
            refuse_cells(skipped, texts, f"follows a missing hour, as at a clock change; {ZONE_ADVICE}")
        refuse_cells(repeated & season, texts, f"is repeated, as at a clock change; {ZONE_ADVICE}")
    refuse_cells(repeated, texts, "is repeated")
