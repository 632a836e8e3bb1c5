"""The XML documents of a CGMES model: out of folders and nested zips, within the size limits."""

import hashlib
import io
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from pp_congestion.errors import InputError, shorten
from pp_congestion.files import access

ENDINGS = (".zip", ".xml", ".rdf")
_MAX_NESTING, _MAX_MEMBERS = 3, 10_000


def files_in(folder: Path) -> list[Path]:
    """The files in a folder that may belong to a CGMES model; none if it is no folder."""
    if not os.path.isdir(folder):
        return []
    return sorted(path for path in folder.glob("*") if path.suffix.lower() in ENDINGS and not _is_hidden(path.name))


def _is_hidden(name: str) -> bool:
    return re.search(r"(^|/)(\.[^./]|__MACOSX/)", name) is not None


class Documents:
    """Unpacks documents into a folder under names of its own, and takes a document that comes twice once."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._seen = folder, set[bytes]()
        self._bytes_left, self._members_left = access.MAX_UNPACKED_MB * 1e6, _MAX_MEMBERS
        self._skipped: list[str] = []

    def of(self, path: Path) -> Iterator[tuple[str, Path]]:
        """Each new document in a file: its name within the archives, and where it lies now."""
        if path.suffix.lower() not in ENDINGS:
            raise InputError(f"several files are read only as one CGMES model, whose files end in {shorten(ENDINGS)}")
        access.check_size(path)
        for name, data in self._unpack(path.name, path.read_bytes(), 0):
            if (digest := hashlib.sha256(data).digest()) not in self._seen:
                self._seen.add(digest)
                target = self._folder / f"{len(self._seen)}.xml"
                target.write_bytes(data)
                yield name, target

    def notes(self) -> list[str]:
        """What the archives hold besides documents."""
        return [f"{shorten(self._skipped)} in the archive is not XML, and is not read."] if self._skipped else []

    def _unpack(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if not name.lower().endswith(".zip"):
            yield name, data
            return
        if depth == _MAX_NESTING:
            raise InputError(f"archives are nested deeper than the limit of {_MAX_NESTING}")
        if not zipfile.is_zipfile(io.BytesIO(data)):
            raise InputError(f"{name} is cut off, or not a zip archive")
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [item for item in archive.infolist() if not item.is_dir() and not _is_hidden(item.filename)]
            self._bytes_left -= sum(member.file_size for member in members)
            self._members_left -= len(members)
            if self._bytes_left < 0 or self._members_left < 0:
                raise InputError(
                    f"it unpacks to more than the limit of {access.MAX_UNPACKED_MB} MB or {_MAX_MEMBERS:,} files"
                )
            for member in members:
                if member.flag_bits & 1:
                    raise InputError(f"{name} is protected by a password")
                if member.filename.lower().endswith(ENDINGS):
                    with archive.open(member) as file:
                        content = file.read(member.file_size)
                    yield from self._unpack(member.filename, content, depth + 1)
                else:
                    self._skipped.append(repr(member.filename))
