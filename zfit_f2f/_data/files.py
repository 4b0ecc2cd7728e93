"""The text of a file, or of those in a folder or an archive, within limits. Nothing is unpacked to disk."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

MAX_BYTES = 20_000_000
MAX_FILES = 10_000
MAX_UNPACKED = 200_000_000  # bytes of a whole archive
USE_THE_DOWNLOAD = 'Take HEPData\'s "YAML" or "CSV" download.'
_TABLES = ".yaml", ".yml", ".json", ".csv"
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGED = tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError
_OTHER_FORMATS = {"ROOT": re.compile(rb"\Aroot\0"), "YODA": re.compile(rb"^(# )?BEGIN YODA_", re.MULTILINE)}

Files = dict[str, Callable[[], bytes]]


def files_in(path: Path) -> Files:
    """Return how to read each file that may hold a table, by its name."""
    if path.is_dir():
        found = list(itertools.islice(itertools.chain(path.glob("*"), path.glob("*/*")), MAX_FILES + 1))
        _require_few(len(found))
        names = {each.relative_to(path).as_posix(): each for each in sorted(found) if each.is_file()}
        return {name: partial(_read, each) for name, each in names.items() if _may_be_table(name)}
    with path.open("rb") as file:
        head = file.read(512)
        unpack = next((opener for magic, opener in _COMPRESSED.items() if head.startswith(magic)), None)
        is_zip = head.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        if not (unpack or is_zip or _is_tar(head)):
            return {path.name: partial(bytes, head + file.read(MAX_BYTES))}
        try:
            file.seek(0)
            contents = _unzipped(file) if is_zip else _unpacked(unpack(file) if unpack else file, path.stem)
        except _DAMAGED as error:
            raise ValueError(f"the archive is damaged or encrypted ({error}). Download it again.") from None
    return {name: partial(bytes, content) for name, content in contents.items()}


def text_of(content: bytes) -> str:
    """Return a file's text, or say what else it is."""
    for name, signature in _OTHER_FORMATS.items():
        if signature.search(content[:4096]):
            raise ValueError(f"this is a {name} file. {USE_THE_DOWNLOAD}")
    if len(content) > MAX_BYTES:
        raise ValueError(
            f"the file is larger than the limit of {MAX_BYTES // 10**6} MB. Cut it down to the column you "
            "need, or pass arrays to Points."
        )
    if "\0" in (text := _decode(content)):
        raise ValueError(
            f"this is not text in UTF-8, or in UTF-16 with a byte-order mark. {USE_THE_DOWNLOAD}"
        )
    return text


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def _may_be_table(name: str) -> bool:
    parts = PurePosixPath(name).parts
    is_hidden = any(each.startswith(("._", "__MACOSX")) for each in parts)
    return name.lower().endswith(_TABLES) and not is_hidden


def _is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar" and head[262:263] in b"\0 " and b"\0" in head


def _unzipped(file: IO[bytes]) -> dict[str, bytes]:
    with zipfile.ZipFile(file) as archive:
        _require_few(len(batch_indices := archive.infolist()))
        tables = [each for each in batch_indices if _may_be_table(each.filename)]
        _require_small(sum(each.file_size for each in tables))  # no fit gives more than it states
        if any(each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for each in tables):
            raise ValueError("the archive is compressed in an unusual way. Unpack it, and pass its folder.")
        return {each.filename: archive.open(each).read(MAX_BYTES + 1) for each in tables}


def _unpacked(stream: IO[bytes], name: str) -> dict[str, bytes]:
    """Return the files of a tar archive, or else the stream itself under that name."""
    if not _is_tar(head := stream.read(512)):
        return {name: head + stream.read(MAX_BYTES)}
    _require_small(len(whole := head + stream.read(MAX_UNPACKED)))
    contents = {}
    with tarfile.open(fileobj=io.BytesIO(whole), mode="r:") as archive:
        for count, batch_index in enumerate(archive, start=1):
            _require_few(count)
            if batch_index.isreg() and not batch_index.issparse() and _may_be_table(batch_index.name):
                contents[batch_index.name] = whole[
                    batch_index.offset_data : batch_index.offset_data + batch_index.size
                ]
    return contents


def _require_few(count: int) -> None:
    if count > MAX_FILES:
        raise ValueError(f"it holds over {MAX_FILES:,} files, which is the limit. Pass the table's own file.")


def _require_small(size: int) -> None:
    if size > MAX_UNPACKED:
        raise ValueError(
            f"the archive unpacks to over {MAX_UNPACKED // 10**6} MB, which is the limit. Unpack it, and "
            "pass its folder."
        )


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # A wrong guess can garble a name, but not a number.
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
