"""Take a path from the user, and write a file completely or not at all."""

import os
import secrets
import shutil
from pathlib import Path

from pp_congestion.errors import InputError

FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    """The path with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {type(path).__name__}")
    return Path(os.path.expanduser(path))


def write_atomically(path: Path, data: bytes) -> None:
    """Put ``data`` at ``path`` in one step. If that fails, a file that was there is as it was."""
    target = Path(os.path.realpath(path))  # write through a link, not over it
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        hint = " Is it open in another program?" if isinstance(error, PermissionError) else ""
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.{hint}") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
