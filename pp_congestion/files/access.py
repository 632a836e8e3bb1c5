"""What every reader does first: find the file, refuse it if it is too large, and decode it."""

import codecs
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pp_congestion.errors import InputError, warn

MAX_FILE_MB = 500
MAX_UNPACKED_MB = 2000


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn whatever goes wrong while parsing a file into an InputError that starts with its name."""
    try:
        if not path.is_file():
            raise InputError("is a folder or a device, not a file" if path.exists() else "no such file")
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except (MemoryError, Warning):
        raise
    except Exception as error:  # the parsers of pandapower, openpyxl and SciPy raise all kinds
        raise InputError(f"{path}: damaged, or not a {what} ({type(error).__name__}: {error})") from error


def check_size(path: Path) -> None:
    """Refuse an empty file, and one that is too large, without opening it."""
    size = path.stat().st_size
    if size == 0:
        raise InputError("the file is empty")
    if size > MAX_FILE_MB * 1e6:
        raise InputError(f"{size / 1e6:.0f} MB is above the limit of {MAX_FILE_MB} MB for a file")


def check_workbook(path: Path | BinaryIO) -> None:
    """Refuse what is no workbook, and one that unpacks to too much, without unpacking it."""
    if not zipfile.is_zipfile(path):
        raise InputError("cut off, protected by a password, or not an Excel workbook")
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MB * 1e6:
            raise InputError(f"the workbook unpacks to more than the limit of {MAX_UNPACKED_MB} MB")
        check_packing(archive)


def check_packing(archive: zipfile.ZipFile) -> None:
    """Refuse a password, and the methods that Python unpacks without a bound on their size."""
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError("is protected by a password; unpack it first")
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise InputError("is not packed with Deflate, the usual method of zip files; unpack it first")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, as ``decode`` gives it."""
    return decode(path.read_bytes(), path, encoding)


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode as told, else by the byte-order mark, else as UTF-8, else as Windows-1252. All line ends become LF."""
    tried = encoding or json.detect_encoding(data)  # right for any text that starts with an ASCII character
    try:
        text = codecs.decode(data, tried)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known; examples are 'utf-8' and 'cp1250'") from None
    except UnicodeError:
        if encoding or tried != "utf-8":
            raise InputError(f"the file is cut off or is not valid {tried} text") from None
        text = data.decode("cp1252", "replace")
        if "\0" not in text:
            warn(f"{path} is not UTF-8 and was read as Windows-1252: check names with special characters.")
    if "\0" in text:
        raise InputError(f"a {path.suffix or 'table'} file must be text, but this one is binary")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n")
