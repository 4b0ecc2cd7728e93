"""A table is read however it is packed, named and encoded, and within the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import pytest

from zfit_f2f import Points
from zfit_f2f._data import files


def as_csv(name="A"):
    """Return a table in which the table itself and its one correlated error have that name."""
    return f"#: name: {name}\nx,y,stat +,stat -,{name} +,{name} -\n1,40,1,-1,2,-2\n2,120,1,-1,3,-3\n"


def as_yaml(name="A"):
    rows = [
        f"  - {{value: {y}, errors: [{{symerror: 1}}, {{symerror: {error}, label: {name}}}]}}\n"
        for y, error in ((40, 2), (120, 3))
    ]
    return (
        f"name: {name}\nindependent_variables:\n- values: [{{value: 1}}, {{value: 2}}]\n"
        f"dependent_variables:\n- values:\n{''.join(rows)}"
    )


TABLE = as_csv().encode()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(members, form=tarfile.PAX_FORMAT):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=form) as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, file_name="download", **options):
        path = tmp_path / file_name
        path.write_bytes(content)
        return Points.from_hepdata(path, **options)

    return read


ONE_TABLE = {"record/t.csv": TABLE}
PACKED = {
    "plain": TABLE,
    "gzip": gzip.compress(TABLE),
    "gzip in two parts": gzip.compress(TABLE[:30]) + gzip.compress(TABLE[30:]),
    "gzip padded with zeros": gzip.compress(TABLE) + bytes(512),
    "bzip2": bz2.compress(TABLE),
    "xz": lzma.compress(TABLE),
    "zip": zipped(ONE_TABLE),
    "zip, stored": zipped(ONE_TABLE, zipfile.ZIP_STORED),
    "zip from macOS": zipped(ONE_TABLE | {"__MACOSX/record/._t.csv": b"\0\5"}),
    "tar": tarred(ONE_TABLE),
    "tar of GNU": tarred(ONE_TABLE, tarfile.GNU_FORMAT),
    "tar with a long name": tarred({"µ" * 200 + ".csv": TABLE}),
    "tar that ends in a zip": tarred(ONE_TABLE | {"code.zip": zipped({"other.csv": b"1,2"})}),
    "tar.gz": gzip.compress(tarred(ONE_TABLE)),
    "tar.bz2": bz2.compress(tarred(ONE_TABLE)),
    "tar.xz": lzma.compress(tarred(ONE_TABLE)),
    "text with tar's signature": b"#: ".ljust(256) + b"mustard\n" + TABLE,
}


@pytest.mark.parametrize("kind", PACKED)
def test_the_content_tells_how_a_file_is_packed_whatever_its_name(read, kind):
    for name in "download", "t.csv", "t.yaml", "t.csv.gz", "t.bz2", "t.xz", "t.zip", "t.tar", "t.tar.gz":
        assert read(PACKED[kind], name).y.tolist() == [40, 120], name


def test_a_compressed_file_goes_by_its_name_without_the_last_suffix(read):
    without_comment = TABLE.partition(b"\n")[2]  # so that only the name says CSV
    assert read(gzip.compress(without_comment), "t.csv.gz", table="t").y.tolist() == [40, 120]


ENCODED = {
    "UTF-8": lambda text: text.encode(),
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 LE": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "UTF-16 BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "Windows-1252 with UTF-8's mark": lambda text: codecs.BOM_UTF8 + text.encode("cp1252"),
}
WESTERN_NAMES = ["µ", "µb", "µ+µ-", "é", "énergie", "±", "°", "Å", "m²", "a\N{EN DASH}b", "“€”"]
OTHER_NAMES = ["√s", "\N{GREEK SMALL LETTER RHO}", "π⁰", "能量", "\N{MATHEMATICAL ITALIC SMALL MU}"]


@pytest.mark.parametrize("form", [as_csv, as_yaml])
@pytest.mark.parametrize("encoding", ENCODED)
def test_short_names_keep_every_character(read, encoding, form):
    for name in WESTERN_NAMES + ([] if "1252" in encoding else OTHER_NAMES):
        points = read(ENCODED[encoding](form(name)), table=name, correlated=name)
        assert points.covariance.tolist() == [[5, 6], [6, 10]], name


@pytest.mark.parametrize("form", [as_csv, as_yaml])
@pytest.mark.parametrize(
    ("comment", "encoding"), [("Ångström", "mac-roman"), ("断面積、", "shift-jis"), ("сечение", "cp1251")]
)
def test_another_encoding_spoils_no_number(read, form, comment, encoding):
    points = read(f"{form()}# {comment}\n".encode(encoding), correlated="A")
    assert (points.y.tolist(), points.covariance.tolist()) == ([40, 120], [[5, 6], [6, 10]])


@pytest.mark.parametrize("encoding", ENCODED)
def test_a_table_among_others_is_found_by_its_name_in_any_encoding(read, encoding):
    archive = zipped({"a.csv": TABLE.replace(b"40", b"7"), "b.csv": ENCODED[encoding](as_csv("µ"))})
    assert read(archive, table="µ").y.tolist() == [40, 120]


def with_password(archive):
    """Return a zip archive whose directory says that its first member is encrypted."""
    flags = archive.index(b"PK\1\2") + 8
    return archive[:flags] + b"\1" + archive[flags + 1 :]


REFUSED = {
    **{f"{kind}, cut short": (PACKED[kind][:-20], "damaged") for kind in ("gzip", "bzip2", "xz", "zip")},
    "tar, cut short": (PACKED["tar"][:550], "damaged"),
    "tar.gz, cut short": (PACKED["tar.gz"][:-20], "damaged"),
    "tar with a wrong header": (b"X" + PACKED["tar"][1:], "damaged"),
    "the same around a zip": (b"X" + PACKED["tar that ends in a zip"][1:], "damaged"),
    "gzip with a wrong checksum": (PACKED["gzip"][:-8] + bytes(4) + PACKED["gzip"][-4:], "damaged"),
    "gzip with wrong data": (PACKED["gzip"][:10] + b"\xff" * 50, "damaged"),
    "zip with a password": (with_password(PACKED["zip"]), "encrypted"),
    "zip with bzip2": (zipped(ONE_TABLE, zipfile.ZIP_BZIP2), "compressed in an unusual way"),
    "zip with no member": (zipped({}), "holds no YAML, JSON or CSV file"),
    "tar with no table": (tarred({"plot.png": b"1"}), "holds no YAML, JSON or CSV file"),
    "tar, compressed twice": (gzip.compress(PACKED["tar.gz"]), "not text"),
    "UTF-16 with no mark": (as_csv().encode("utf-16-le"), "not text"),
    "a picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    "ROOT, compressed": (gzip.compress(b"root\0\0\xf4\x10"), "a ROOT file"),
    "nothing": (b"", "the file is empty"),
    "only a mark": (codecs.BOM_UTF8, "the file is empty"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_refusal_names_the_cause(read, kind):
    content, cause = REFUSED[kind]
    with pytest.raises(ValueError, match=cause):
        read(content)


BOMBS = {
    "gzip": (gzip.compress, "larger than the limit"),
    "bzip2": (bz2.compress, "larger than the limit"),
    "xz": (lambda content: lzma.compress(content, preset=0), "larger than the limit"),
    "zip": (lambda content: zipped({"t.csv": content}), "unpacks to over"),
    "tar.gz": (lambda content: gzip.compress(tarred({"t.csv": content})), "unpacks to over"),
    "tar.gz.gz": (lambda content: gzip.compress(gzip.compress(tarred({content.decode(): b""}))), "not text"),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_small_file_that_unpacks_to_a_large_one_is_refused_unread(read, monkeypatch, kind):
    pack, cause = BOMBS[kind]
    bomb = pack(b"#" * 20_000_000)
    read(TABLE)  # loads the libraries, whose memory is not to be counted
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    monkeypatch.setattr(files, "MAX_UNPACKED", 1_000_000)

    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            read(bomb)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10_000_000
