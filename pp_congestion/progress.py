"""Progress bars, which appear only once a run has become long."""

from typing import Any

from tqdm import tqdm

QUIET_SECONDS = 3.0


def progress_bar(what: str, total: int | None, unit: str, show: bool) -> Any:
    """A tqdm bar on standard error, to be used in a ``with`` statement."""
    return tqdm(
        desc=what, total=total, unit=f" {unit}", delay=QUIET_SECONDS, mininterval=1.0, leave=False, disable=not show
    )
