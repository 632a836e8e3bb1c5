"""Take the files out of a ``.gz`` or ``.zip``, in memory and within the size limit for a file."""

import gzip
import io
import zipfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from pp_congestion.errors import InputError
from pp_congestion.files import access
from pp_congestion.files.cells import quote

MAX_MEMBERS = 200
_CHUNK = 1 << 22
_ZIP, _GZIP = (b"PK\3\4", b"PK\5\6"), b"\x1f\x8b"


class Member(NamedTuple):
    """A file's name and content. ``packed`` says that it is one of a zip archive."""

    name: str
    data: bytes
    packed: bool = False

    @property
    def suffix(self) -> str:
        """The name's ending, in lower case."""
        return PurePosixPath(self.name).suffix.lower()

    @property
    def is_workbook(self) -> bool:
        """Whether the name or the content is that of an Excel workbook."""
        if self.suffix in (".xlsx", ".xlsm"):
            return True
        if not self.data.startswith(_ZIP):
            return False
        if not zipfile.is_zipfile(file := io.BytesIO(self.data)):
            return self.suffix != ".zip"
        return "[Content_Types].xml" in zipfile.ZipFile(file).namelist()

    @property
    def is_archive(self) -> bool:
        """Whether the content is packed, whatever the name says."""
        return self.data.startswith((*_ZIP, _GZIP)) and not self.is_workbook


def unpack(path: Path) -> list[Member]:
    """The files in an archive, or the file itself if it is none."""
    access.check_size(path)
    name = path.stem if path.suffix.lower() == ".gz" else path.name  # a browser may have unpacked it already
    file = Member(name, path.read_bytes())
    if file.data.startswith(_GZIP):
        return [Member(name, _gunzip(file.data))]
    return _unzip(file.data) if file.is_archive else [file]


def _check_unpacked(size: int) -> None:
    if size > access.MAX_FILE_MB * 1e6:
        raise InputError(f"unpacks to more than the limit of {access.MAX_FILE_MB} MB for a file")


def _gunzip(data: bytes) -> bytes:
    """The size that a gzip file states need not be true, so it is counted first, without keeping anything."""
    size = 0
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while chunk := file.read(_CHUNK):
                _check_unpacked(size := size + len(chunk))
            file.seek(0)
            return file.read(size)
    except (EOFError, gzip.BadGzipFile):
        raise InputError("the gzip file is cut off or damaged") from None


def _unzip(data: bytes) -> list[Member]:
    if not zipfile.is_zipfile(file := io.BytesIO(data)):
        raise InputError("the zip file is cut off or damaged")
    with zipfile.ZipFile(file) as archive:
        listed = [each for each in archive.infolist() if not each.is_dir() and not _is_litter(each.filename)]
        if not 0 < len(listed) <= MAX_MEMBERS:
            raise InputError(f"holds {len(listed):,} files, but must hold from 1 to {MAX_MEMBERS}")
        _check_unpacked(sum(each.file_size for each in listed))
        access.check_packing(archive)
        members = []
        for each in listed:
            with archive.open(each) as member:
                if len(content := member.read(each.file_size + 1)) != each.file_size:  # never more than it states
                    raise InputError(f"{quote(each.filename)} is cut off")
            members.append(Member(each.filename, content, packed=True))
        return members


def _is_litter(name: str) -> bool:
    """What macOS adds to an archive."""
    return name.startswith("__MACOSX/") or PurePosixPath(name).name == ".DS_Store"
