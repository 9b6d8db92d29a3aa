"""Opens a file: unpacks it, tells its format by its content, and bounds its size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

from torchvarma._checks import check_memory
from torchvarma.data.files._options import listed

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
Format = Literal["text", "workbook", "parquet", "feather", "stata"]

CHUNK = 1 << 22
MEMORY_PER_BYTE = 4
"""Reading a clean file needs about this many times its size."""
_MEMORY_PER_WORKBOOK_BYTE = 10
_DEEPEST_NESTING = 3
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_FORMATS: dict[bytes, Format] = {
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"ARROW1\x00": "feather",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "stata",
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an Excel 97-2003 workbook (.xls), or an encrypted one",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument file (.ods)",
    rb"\$FL[23]": "an SPSS file (.sav)",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]": "an R data file (.rds or .RData)",
    rb"MATLAB \d": "a MATLAB file (.mat)",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\x93NUMPY": "a NumPy array (.npy)",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format": "an SQLite database",
    rb"Obj\x01": "an Avro file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive (.zst)",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)": "a web page (HTML)",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|[\w:]+ xmlns)": "an XML document",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*\[)': "a JSON document",
}


class Source(NamedTuple):
    open: Opener
    format: Format = "text"
    path: Path | None = None
    """Where the content is a file on disk as it is."""

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)


def check_size(size: int, memory_per_byte: float = MEMORY_PER_BYTE) -> None:
    check_memory(f"reading {size / 2**20:,.0f} MiB of content", size * memory_per_byte / 8)


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """A compressed stream does not state its size, so the limit is checked as it grows."""
    size = 0
    while chunk := stream.read(CHUNK):
        size += len(chunk)
        check_size(size)
        yield chunk


def _inside(outer: Opener, enter: Callable[[IO[bytes]], Any]) -> Opener:
    @contextmanager
    def opener() -> Iterator[IO[bytes]]:
        try:
            with outer() as stream, enter(stream) as inner:
                yield inner
        except (*_DAMAGE, OSError, RuntimeError) as error:  # the last: a password, or a rare method
            raise ValueError(
                f"it cannot be unpacked ({error}). Download it again, or unpack it yourself."
            ) from None

    return opener


def _chosen_member(sizes: dict[str, int], wanted: str | None) -> str:
    names = [name for name in sizes if not re.search(r"(^|/)(\.[^/]|__MACOSX)|/$", name)]
    if not names:
        raise ValueError("it is an empty archive.")
    if len(names) > 1:
        matches = [name for name in names if wanted in (name, Path(name).name, Path(name).stem)]
        if len(matches) != 1:
            raise ValueError(
                f"it is an archive of {listed(names)}. Choose one with --sheet (sheet=)."
            )
        names = matches
    check_size(sizes[names[0]])
    return names[0]


def _from_zip(opener: Opener, wanted: str | None) -> Source:
    """A workbook is a zip archive too."""
    with _inside(opener, zipfile.ZipFile)() as archive:
        sizes = {each.filename: each.file_size for each in archive.infolist()}  # type: ignore[attr-defined]
    if "xl/workbook.xml" in sizes:
        check_size(sum(sizes.values()), _MEMORY_PER_WORKBOOK_BYTE)
        return Source(opener, "workbook")
    if "[Content_Types].xml" in sizes:
        raise ValueError("it is an Office file such as .xlsb or .docx. Save it as CSV or .xlsx.")
    name = _chosen_member(sizes, wanted)
    return Source(_inside(opener, lambda stream: zipfile.ZipFile(stream).open(name)))


def _from_tar(opener: Opener, wanted: str | None) -> Source:
    def open_archive(stream: IO[bytes]) -> tarfile.TarFile:
        return tarfile.TarFile(fileobj=stream)

    sizes = {}
    with _inside(opener, open_archive)() as archive:
        member: Any
        for member in archive:
            check_size(member.offset + member.size)
            if member.isfile():
                sizes[member.name] = member.size
    name = _chosen_member(sizes, wanted)
    return Source(_inside(opener, lambda stream: open_archive(stream).extractfile(name)))


def _matching(table: dict[bytes, Any], start: bytes) -> Any:
    return next((item for mark, item in table.items() if re.match(mark, start, re.DOTALL)), None)


def _opener(path: Path) -> Opener:
    if path.is_file():
        check_size(path.stat().st_size)
        return lambda: path.open("rb")
    with path.open("rb") as pipe:  # which can be read once
        content = b"".join(chunks(pipe))
    return lambda: io.BytesIO(content)


def open_source(path: Path, member: str | None) -> Source:
    source = Source(_opener(path), path=path if path.is_file() else None)
    for _ in range(_DEEPEST_NESTING + 1):
        start = source.read(512)
        if kind := _matching(_UNREAD, start):
            raise ValueError(f"it is {kind}, which is not read. Save the table as CSV or Parquet.")
        if unpack := _matching(_COMPRESSIONS, start):
            source = Source(_inside(source.open, unpack))
        elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            source = _from_zip(source.open, member)
            if source.format == "workbook":
                return source
        elif start[257:262] == b"ustar" and b"\0" in start:
            source = _from_tar(source.open, member)
        else:
            return source._replace(format=_matching(_FORMATS, start) or "text")
    raise ValueError("it holds archives within archives. Unpack it yourself.")
