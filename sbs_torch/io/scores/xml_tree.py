"""The element tree of an XML or ``.mxl`` file, read within limits and with nothing fetched."""

import codecs
import io
import re
import zipfile
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from sbs_torch._values import InputError
from sbs_torch.io.scores.draft import check_count, check_size

MAX_BYTES = 64 * 2**20
MAX_DEPTH = 64
MAX_ELEMENTS = 2_000_000

_CONTAINER = "META-INF/container.xml"
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{1,99}encoding\s*=\s*["']([\w.-]{1,40})["']""")
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}
# Expat decodes no multi-byte code page, and Windows writes its own supersets under their names.
# A declaration of UTF-16 that can be read as ASCII was left over from a string in memory.
_CODECS = {
    **dict.fromkeys(("utf8", "utf16"), "utf-8"),
    **dict.fromkeys(("shiftjis", "sjis", "cp932", "windows31j"), "cp932"),
    **dict.fromkeys(("gbk", "gb2312", "gb18030"), "gb18030"),
    "big5": "cp950",
    "eucjp": "euc-jp",
    "euckr": "cp949",
}
_CUT_SHORT = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_PARTIAL_CHAR,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}
# What zipfile raises on a damaged archive; RuntimeError covers encryption and unknown versions.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, ValueError)


def read_tree(path: Path) -> Element:
    """The root element. The content, not the extension, says whether the file is compressed."""
    check_size(path, MAX_BYTES)
    data = path.read_bytes()
    return _parse(path, _unpack(path, data) if data.startswith(b"PK") else data)


def _unpack(path: Path, data: bytes) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _member(path, archive, _score_name(path, archive))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path}: the archive is truncated or damaged") from error


def _score_name(path: Path, archive: zipfile.ZipFile) -> str:
    names = archive.namelist()
    if _CONTAINER in names:
        root = _parse(path, _member(path, archive, _CONTAINER)).find(".//rootfile")
        if root is not None and (name := root.get("full-path", "")) in names:
            return name
    # Some writers leave the container out, or store the name in another encoding.
    scores = [
        name
        for name in names
        if name.lower().endswith((".xml", ".musicxml"))
        and not name.startswith(("META-INF/", "__MACOSX/"))
    ]
    if len(scores) != 1:
        raise InputError(f"{path}: the archive is damaged, or does not hold one MusicXML score")
    return scores[0]


def _member(path: Path, archive: zipfile.ZipFile, name: str) -> bytes:
    entry = archive.getinfo(name)
    if entry.file_size > MAX_BYTES:
        raise InputError(f"{path}: the score expands past the limit of {MAX_BYTES >> 20} MB")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{path}: the archive is damaged, or not compressed with deflate")
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1)  # a plain read() would inflate past a false size


def _decoded(path: Path, data: bytes) -> str | bytes:
    """A byte-order mark outranks the declaration. Single-byte code pages are left to expat."""
    declared = _DECLARED.match(data)
    name = re.sub("[-_]", "", declared[1].decode().lower()) if declared else "utf8"
    codec = next((own for mark, own in _MARKS.items() if data.startswith(mark)), _CODECS.get(name))
    if codec is None:
        return data
    try:
        return codecs.getincrementaldecoder(codec)().decode(data)  # which drops a cut character
    except UnicodeDecodeError as error:
        if not data.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"<"):
            return data  # expat says that it is not XML
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}: line {line} is damaged, or is not in the encoding that the file declares; "
            "save it as UTF-8"
        ) from error


def _parse(path: Path, data: bytes) -> Element:
    builder, depth, count = TreeBuilder(), 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > MAX_DEPTH or count > MAX_ELEMENTS:
            check_count(path, depth, MAX_DEPTH, "levels of XML nesting")
            check_count(path, count, MAX_ELEMENTS, "XML elements")
        builder.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def refuse_declaration(*_: object) -> None:
        raise InputError(
            f"{path}: declares XML entities or attributes of its own, which are never resolved; "
            "export the score again"
        )

    # Expat opens nothing by itself, so the DOCTYPE's address is only text.
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse_declaration
    parser.SkippedEntityHandler = lambda *_: builder.data("\ufffd")
    try:
        parser.Parse(_decoded(path, data).lstrip(), True)
    except expat.ExpatError as error:
        if error.code in _CUT_SHORT or (data.lstrip().startswith(b"<") and b">" not in data):
            raise InputError(f"{path}: the file is truncated") from error
        raise InputError(f"{path}: the file is damaged, or is not XML ({error})") from error
    except InputError:
        raise
    except (ValueError, LookupError) as error:
        raise InputError(f"{path}: the text's encoding is not read; save it as UTF-8") from error
    return builder.close()
