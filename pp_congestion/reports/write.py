"""Write the results on a net as a web page, a workbook or a pandapower file."""

import copy
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import pandapower as pp

from pp_congestion.errors import InputError, warn
from pp_congestion.paths import FilePath, as_path, write_atomically
from pp_congestion.plotting.interactive.figure import require_plotly
from pp_congestion.reports import page, saved_net, workbook
from pp_congestion.reports.content import Report, collect


def write_report(
    net: pp.pandapowerNet,
    path: FilePath,
    *,
    title: str | None = None,
    overwrite: bool = False,
    inputs: FilePath | Iterable[FilePath] = (),
    notes: str | Iterable[str] = (),
    interactive_map: bool = False,
) -> None:
    """Write the results of every study that has run on the net. The ending of ``path`` chooses the format.

    - ``.html``: one self-contained page with verdicts, maps, actions, bills, assumptions and warnings;
    - ``.xlsx``: the summaries and every result table in full, with element names beside the indices. Of the tables
      with a row for each step and element, it leaves out those beyond 500,000 rows, with a warning;
    - ``.json``: the net with its results, for ``read_grid`` or ``pandapower.from_json``. Unlike
      ``pandapower.to_json``, it keeps infinite limits.

    Results that no longer fit the net are left out, with a warning. The file is written in one step, so a
    failure leaves an earlier one as it was.

    Args:
        title: the heading of the page or workbook; by default the net's name.
        overwrite: replace any file at ``path``. Without it, only an earlier page or an unedited workbook
            of this function is replaced.
        inputs: files that are never replaced, not even with ``overwrite``.
        notes: sentences of your own, which the page and the workbook show before the studies' notes.
        interactive_map: add the map of ``plotting.explore`` to a page, with a box to find buses and branches. It
            needs the extra ``plotly``, and adds about 5 MB of scripts. The page still fetches nothing.

    Raises:
        StaleResultError: no study has run, or the net has changed since. Report before you apply.

    Example:
        >>> import pathlib, tempfile
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pc.write_report(net, f"{folder}/report.html")
        ...     "confirmed by rundcpp" in pathlib.Path(folder, "report.html").read_text("utf-8")
        True
    """
    protected = _as_list(inputs)
    target = check_report_path(path, overwrite=overwrite, inputs=protected, interactive_map=interactive_map)
    if not isinstance(notes, Iterable):
        raise InputError(f"notes must be a sentence or a list of them, not {notes!r}")
    report = replace(collect(net, title), notes=(notes,) if isinstance(notes, str) else tuple(map(str, notes)))
    for text in report.left_out:
        warn(text)
    data = page.render(report, interactive_map=True) if interactive_map else _FORMATS[target.suffix.lower()](report)
    write_atomically(check_report_path(target, overwrite=overwrite, inputs=protected), data)


def check_report_path(
    path: FilePath,
    *,
    overwrite: bool = False,
    inputs: FilePath | Iterable[FilePath] = (),
    interactive_map: bool = False,
) -> Path:
    """Raise the InputError that ``write_report`` would raise for this path, or return it. Nothing is written.

    Call it before a long study. The arguments are those of ``write_report``.

    Example:
        >>> check_report_path("report.pdf")
        Traceback (most recent call last):
        pp_congestion.errors.InputError: report.pdf: the name of a report must end in .html, .xlsx or .json
    """
    target, protected = as_path(path), _as_list(inputs)
    try:
        problem = _path_problem(target, overwrite, protected)
    except (OSError, ValueError) as error:
        problem = f"cannot be written: {getattr(error, 'strerror', None) or error}"
    if problem:
        raise InputError(f"{target}: {problem}")
    if interactive_map:
        if target.suffix.lower() != ".html":
            raise InputError(f"{target}: only a report that ends in .html can have an interactive map")
        require_plotly()
    return target


def _as_list(inputs: FilePath | Iterable[FilePath]) -> list[Path]:
    if isinstance(inputs, str | os.PathLike):
        return [as_path(inputs)]
    if not isinstance(inputs, Iterable):
        raise InputError(f"inputs must be a path or a list of paths, not {inputs!r}")
    return [as_path(path) for path in inputs]


def _path_problem(path: Path, overwrite: bool, inputs: list[Path]) -> str:
    suffix, folder = path.suffix.lower(), Path(os.path.realpath(path)).parent
    if suffix not in _FORMATS:
        return "the name of a report must end in .html, .xlsx or .json"
    if not folder.is_dir():
        return f"there is no folder {folder}"
    if not os.access(folder, os.W_OK | os.X_OK):
        return "you may not write to this folder"
    if not path.exists():
        return ""
    if not path.is_file():
        return "is a folder or a device, not a file"
    if any(os.path.exists(given) and path.samefile(given) for given in inputs):
        return "is an input of this study and is never replaced; choose another name"
    if not os.access(path, os.W_OK):
        return "is read-only"
    if overwrite or (suffix in _IS_REPORT and _IS_REPORT[suffix](path)):
        return ""
    what = "may be a grid that you need" if suffix == ".json" else "is not a report as pp_congestion wrote it"
    return f"exists and {what}; choose another name, or pass overwrite=True (--overwrite on the command line)"


def _json(report: Report) -> bytes:
    net = copy.copy(report.net)
    for name in report.stale_tables:
        net.pop(name, None)
    net["res_study"] = net.res_study[net.res_study.study.isin(report.studies)].reset_index(drop=True)
    return saved_net.render(net)


_FORMATS: dict[str, Callable[[Report], bytes]] = {".html": page.render, ".xlsx": workbook.render, ".json": _json}
_IS_REPORT = {".html": page.is_report, ".xlsx": workbook.is_report}
