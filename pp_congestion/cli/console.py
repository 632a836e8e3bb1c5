"""What the command line prints: summaries on standard output; warnings, once each, and errors on standard error."""

import dataclasses
import logging
import re
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TextIO

from pp_congestion.errors import CongestionWarning
from pp_congestion.market.exchange.options import ZONAL
from pp_congestion.study.fixes import change_prose, has_fix
from pp_congestion.study.summary import Lines, Summary

_SWITCHES = {
    "flow='ac'": "--ac",
    "flow='dc'": "DC (no --ac)",
    "outages='all'": "--n-1",
    "to apply_market and run_redispatch": "to a redispatch, which --compare prices",
    **{
        f"run_redispatch_series(pricing={pricing!r})": f"the command series with --pricing {pricing}"
        for pricing in ("uniform", *ZONAL)
    },
    "lower frm": "lower --frm",
    "flow_based: min_ram": "flow_based: min_ram",  # the name of a design
    "base_case='uniform' or 'nodal'": "--base-case uniform or nodal",
    "print(pc.check_net(net))": "The command check",
    "Pass buses": "Pass --buses",
    "buses can list": "--buses can list",
    "Pass flowgates, or outages such as 'all'": "Pass --flowgate or --n-1",
    "slack=None": "leaving out --slack",
    "pass et=": "pass --et",
    "with headers=": "with --header",
    "as column= says": "as --column says",
    "fit_applications finds": "--applications finds",
    "choose with sheet=": "choose with --sheet",
    "pass sheet=": "pass --sheet",
    "dayfirst=False": "--monthfirst",
    "pass overwrite=True (--overwrite on the command line)": "pass --overwrite",
}
_RENAMED = {"allocation": "method"}
_ADVICE = re.compile(
    "|".join(map(re.escape, _SWITCHES))
    + r"|(?<![\w./\\'-])(?:net\.(res_\w+(?:\.\w+)?)|(\w+)=('[^']*'|\w+(?:\.\d+)?)|([a-z]+_\w+)(?![\w/\\]|\.\w))"
    + r"|(?<!\w)'[^'\n]*'"  # what is quoted comes from the user's files, and stays
)


def reword(text: str, flags: Collection[str]) -> str:
    """Name the flags in advice that was written for Python, where the command has them. Code to paste stays.

    >>> reword("Pass overload_price, or try method='tracing'.", ["--overload-price", "--method"])
    'Pass --overload-price, or try --method tracing.'
    """

    def replace(match: re.Match[str]) -> str:
        table, option, value, bare = match.groups()
        if match[0] in _SWITCHES:
            return _SWITCHES[match[0]]
        if table:
            return f"{table} in --out"
        name = _RENAMED.get(option, option or bare or "").replace("_", "-")
        flag = f"--no-{name}" if value == "False" else f"--{name}"
        if flag not in flags:
            return match[0]
        if value in (None, "True", "False"):
            return flag
        return flag + " " + re.sub(r"^'([\w/-]+)'$", r"\1", value)

    return change_prose(text, lambda prose: _ADVICE.sub(replace, prose))


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _Block(Summary):
    figures: Lines

    def lines(self) -> Lines:
        return self.figures


class Console:
    """The output of one command, which has these flags."""

    def __init__(self, flags: Collection[str]) -> None:
        self._flags = flags
        self._said: set[str] = set()
        self._warnings: list[str] = []
        self.progress = sys.stderr.isatty()
        self.offered_fix = False
        """Whether Python to paste has been printed."""
        self.notes: list[str] = []
        """What the command itself has to say, for the report."""

    def reword(self, text: str) -> str:
        """``reword`` for this command."""
        self.offered_fix |= has_fix(text)
        return reword(text, self._flags)

    def say(self, text: str, stream: TextIO | None = None) -> None:
        """Print text, with a stand-in for control characters and for what the terminal cannot encode."""
        stream = stream or sys.stdout
        encoding = stream.encoding or "utf-8"
        text = re.sub(r"[\0-\t\v-\x1f\x7f-\x9f]", "?", text)
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)

    def show(self, summary: Summary, more: Lines | None = None, *, without: Collection[str] = ()) -> None:
        """Print a summary with further lines, and with those of its reservations and notes that are new."""
        notes = [("note", note) for note in summary.further_notes() if note not in self._said]
        lines = [line for line in summary.lines() if line[0] not in without]
        reserved = {text for label, text in lines if label in summary.reservations}
        figures = [(label, self.reword(text)) for label, text in lines if text not in reserved & self._said]
        self._said.update(summary.notes, reserved)
        figures += (more or []) + [(label, self.reword(text)) for label, text in notes]
        self.say(f"\n{summary.title}{_Block(figures=figures)!r}")

    def note(self, text: str) -> None:
        """Print a note that belongs to no study, and keep it for the report."""
        self.notes.append(text)
        self.say(f"\n{text}")

    def warning(self, text: str) -> None:
        """Print a warning, unless it has been printed."""
        if text not in self._said:
            self._said.add(text)
            self._warnings.append(text)
            self.say(f"warning: {self.reword(text)}", sys.stderr)

    @contextmanager
    def keeping_warnings(self) -> Iterator[None]:
        """Keep the warnings that are printed meanwhile for the report, whose reader does not see the terminal."""
        before = len(self._warnings)
        yield
        self.notes += map(self.reword, self._warnings[before:])

    def error(self, text: str, causes: Mapping[str, str] | None = None) -> None:
        """Print why the command stopped. Each sentence of ``causes``, and the advice after them, gets its own line."""
        lines, label = [], "error: "
        for cause, sentence in (causes or {}).items():
            before, found, after = text.partition(sentence)
            if found:
                lines += [(label, before), (f"  {cause}: ", sentence)]
                label, text = "  ", after
        for start, part in [*lines, (label, text)]:
            if part.strip() or start == "error: ":
                self.say(start + self.reword(part.strip()), sys.stderr)

    @contextmanager
    def catching_noise(self) -> Iterator[None]:
        """Print our own warnings plainly, and drop the logs and warnings of libraries."""

        def show(message: Any, category: type, *_: Any) -> None:
            if issubclass(category, CongestionWarning):  # a library may change the filters as it is imported
                self.warning(str(message))

        level = logging.root.manager.disable
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", CongestionWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            logging.disable()
            try:
                yield
            finally:
                logging.disable(level)
