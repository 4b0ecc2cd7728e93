"""From a path that a user gives to the text of the files that may hold a HEPData table.

The path may be a single file, a folder, or a zip or tar archive. A file or a tar archive may be compressed.
Reading takes two steps, so that only the table that is wanted has to be valid. `files_in` lists the files,
and `text_of` turns the bytes of one of them into text. `submission.py` chooses the file and parses the text.

What a file is follows from its content and never from its name, since browsers unpack or rename downloads.
Libraries decide it: xopen undoes any compression, tarfile and zipfile know their archives, and Beautiful
Soup's `UnicodeDammit` decodes text.

A small archive can unpack to more than the memory holds, so every read stops at one of the limits below.
Nothing is unpacked to disk. A file that cannot be used raises a ValueError, which the caller prefixes with
the path.
"""

from __future__ import annotations

import io
import itertools
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

MAX_ROWS = 5000  # of a table; its covariance then takes 200 MB
MAX_ENTRIES = 2_000_000  # cells of a file; in YAML, its keys, values, lists and mappings
MAX_BYTES = 20_000_000  # of one file
MAX_FILES = 10_000  # in a folder or an archive
MAX_UNPACKED = 200_000_000  # bytes of a whole tar archive, or of the tables in a zip archive
USE_THE_DOWNLOAD = 'Take HEPData\'s "YAML" or "CSV" download.'

YODA_SUFFIXES = ".yoda", ".yoda1"
_TABLE_SUFFIXES = ".yaml", ".yml", ".json", ".csv", *YODA_SUFFIXES
_MACOS_METADATA = "._", "__MACOSX"  # macOS archives a twin of each file under such names

# Text with no byte-order mark takes the first of these that decodes all of it. Windows-1252 lacks five bytes,
# and Mac Roman none, so UnicodeDammit never goes on to its statistical guess, which garbles short names.
# They all agree on ASCII, so a wrong choice can spoil a name, but not a digit.
_ENCODINGS = "utf-8", "windows-1252", "mac-roman"

# HEPData's other downloads, which we do not read, by their first bytes.
_OTHER_DOWNLOADS = {"a ROOT file": b"root\0", "an HDF5 file": b"\x89HDF"}

# zipfile raises a RuntimeError for a member that needs a password.
_ARCHIVE_ERRORS = tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError

# Each file's name, with a function that returns its bytes. A folder's files are opened only if they are
# needed. A file over the limit gives MAX_BYTES + 1 bytes, for which `text_of` refuses it.
Files = dict[str, Callable[[], bytes]]


def files_in(path: Path) -> Files:
    """Return the files of a folder or an archive that are named like tables, or else the one file itself."""
    if path.is_dir():
        return _files_in_folder(path)

    # xopen trusts a name's suffix over the content. A file that is opened by its descriptor has no name.
    with path.open("rb") as named, open(named.fileno(), "rb", closefd=False) as file:
        content, is_compressed = _decompressed(file)
        try:
            # tar comes first, since a tar archive whose last member is a zip archive passes for that one.
            if _is_tar(content):
                contents = _tables_in_tar(content)
            elif zipfile.is_zipfile(file):
                contents = _tables_in_zip(file)
            else:
                name = path.stem if is_compressed else path.name  # "table.csv.gz" is parsed as "table.csv"
                contents = {name: content[: MAX_BYTES + 1]}
        except _ARCHIVE_ERRORS as error:
            raise _damaged(error) from None
    return {name: partial(bytes, content) for name, content in contents.items()}


def text_of(content: bytes) -> str:
    """Return the text of a table's file, or raise a ValueError that says why it cannot be one."""
    for name, signature in _OTHER_DOWNLOADS.items():
        if content.startswith(signature):
            raise ValueError(f"this is {name}. {USE_THE_DOWNLOAD}")
    if len(content) > MAX_BYTES:
        raise ValueError(
            f"the file is larger than the limit of {MAX_BYTES // 10**6} MB. Cut it down to the column you "
            "need, or pass arrays to Points."
        )
    text = decoded(content)
    if "\0" in text:  # any bytes can be decoded, but no text holds this character
        raise ValueError(
            "this is not text in UTF-8, or in UTF-16 with a byte-order mark, nor a whole zip or tar archive. "
            f"If it is meant to be, it is damaged or cut short. {USE_THE_DOWNLOAD}"
        )
    return text


def too_many_rows() -> ValueError:
    """Return the refusal of a table whose reading stopped at the first row too many."""
    return ValueError(
        f"the table has at least {MAX_ROWS + 1} rows, over the limit of {MAX_ROWS}. Cut it down, or read it "
        "with pandas and pass it to Points.from_table."
    )


def decoded(content: bytes) -> str:
    """Return any bytes as text, in the encoding of their byte-order mark or else in one of `_ENCODINGS`.

    Every line of it ends with a line feed alone.
    """
    from bs4 import UnicodeDammit  # here, so that a fit of arrays does not wait for it to load

    if not content:  # for which it would log that characters were replaced
        return ""
    text = UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup or ""
    return io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)


def _files_in_folder(folder: Path) -> Files:
    """Return the tables in a folder and one level below it, where an unpacked download has them."""
    two_levels = itertools.chain(folder.glob("*"), folder.glob("*/*"))
    paths = list(itertools.islice(two_levels, MAX_FILES + 1))
    _require_few_files(len(paths))

    files: Files = {}
    for path in sorted(paths):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and _is_named_like_a_table(name):
            files[name] = partial(_read_up_to_limit, path)
    return files


def _read_up_to_limit(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def _decompressed(file: BinaryIO) -> tuple[bytes, bool]:
    """Return a file's content with any compression undone, and whether it had one.

    Reading stops just past `MAX_UNPACKED`, so a result that is longer than that has been cut short.
    """
    from xopen import xopen  # here, so that a fit of arrays does not wait for it to load

    try:
        stream = xopen(file, "rb", threads=0)  # with threads it may start another program
        return stream.read(MAX_UNPACKED + tarfile.BLOCKSIZE), stream is not file
    except Exception as error:  # each of xopen's decompressors has a class of errors of its own
        raise _damaged(error) from None


def _is_tar(content: bytes) -> bool:
    """Tell whether the bytes start with the header of a tar archive.

    `tarfile.is_tarfile` would also undo a second layer of compression, and with no limit on its size.
    """
    try:
        tarfile.TarInfo.frombuf(content[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def _tables_in_tar(content: bytes) -> dict[str, bytes]:
    """Return the bytes of each table in an uncompressed tar archive, by the member's name."""
    _require_small_archive(len(content))
    tables = {}
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        for count, member in enumerate(archive, start=1):
            _require_few_files(count)
            # Links and sparse files could unpack to far more than the archive's own size.
            is_stored_in_full = member.isreg() and not member.issparse()
            if is_stored_in_full and _is_named_like_a_table(member.name):
                file = archive.extractfile(member)
                assert file is not None  # as for every regular member
                tables[member.name] = file.read(MAX_BYTES + 1)
    return tables


def _tables_in_zip(file: BinaryIO) -> dict[str, bytes]:
    """Return the bytes of each table in a zip archive, by the member's name."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        _require_few_files(len(members))
        # zipfile searches from the file's end, and so also finds a zip archive inside a damaged archive.
        if members and min(member.header_offset for member in members) > 0:
            raise zipfile.BadZipFile("its beginning cannot be read")
        tables = [member for member in members if _is_named_like_a_table(member.filename)]

        # zipfile gives no more of a member than the size that it states. But it unpacks bzip2 and LZMA in
        # pieces of unlimited size before it cuts them, so those are refused.
        _require_small_archive(sum(member.file_size for member in tables))
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in tables):
            raise ValueError("the archive is compressed in an unusual way. Unpack it, and pass its folder.")
        return {member.filename: archive.open(member).read(MAX_BYTES + 1) for member in tables}


def _is_named_like_a_table(name: str) -> bool:
    is_metadata = any(part.startswith(_MACOS_METADATA) for part in PurePosixPath(name).parts)
    return name.lower().endswith(_TABLE_SUFFIXES) and not is_metadata


def _require_few_files(count: int) -> None:
    if count > MAX_FILES:
        raise ValueError(f"it holds over {MAX_FILES:,} files, which is the limit. Pass the table's own file.")


def _require_small_archive(size: int) -> None:
    if size > MAX_UNPACKED:
        raise ValueError(
            f"the archive unpacks to over {MAX_UNPACKED // 10**6} MB, which is the limit. Unpack it, and "
            "pass its folder."
        )


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"the archive is damaged or encrypted ({error}). Download it again.")
