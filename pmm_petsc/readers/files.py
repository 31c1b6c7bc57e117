"""Opening a file, and choosing its reader."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from pathlib import Path

from pmm_petsc.readers.dataset import Dataset, ReadOptions

FORMATS = ("csv", "libsvm", "mat")
_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LIBSVM_LINE = re.compile(rb"^[ \t]*[-+.\w]+([ \t]++(qid|\d+):[^\s:;]*+)++[ \t]*(#.*)?$", re.MULTILINE)
_OPTIONS_OF = {
    "csv": ("target", "ignore", "header", "separator", "decimal", "encoding"),
    "libsvm": ("encoding",),
    "mat": ("target", "matrix"),
}


def read_dataset(path: str | os.PathLike, options: ReadOptions | None = None) -> Dataset:
    """Read a file on the calling rank. Whatever is wrong with it raises a ValueError that names it."""
    try:
        return _read(Path(path), options or ReadOptions())
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    except ModuleNotFoundError as error:
        raise ValueError(f"reading {path} needs {error.name}: install this package's 'data' extra") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path, options: ReadOptions) -> Dataset:
    if options.format not in (None, *FORMATS):
        raise ValueError(f"the format must be one of {', '.join(FORMATS)}, not {options.format!r}")
    content = _decompress(path.read_bytes())
    if content.startswith(_WORKBOOKS):
        raise ValueError("this is a workbook or a zip archive: save the sheet as CSV, or unpack it")
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if options.format == "mat" or not options.format and (".mat" in suffixes or content[:7] == b"MATLAB "):
        from pmm_petsc.readers.matlab import read_mat

        _check_options("mat", options)
        return read_mat(content, options)

    notes: list[str] = []
    content = _as_utf8(content, options.encoding, notes)
    looks_sparse = not suffixes & {".csv", ".tsv"} and _LIBSVM_LINE.search(content[:1_000_000])
    kind = options.format or ("libsvm" if looks_sparse else "csv")
    _check_options(kind, options)
    if kind == "libsvm":
        from pmm_petsc.readers.libsvm import read_libsvm

        return read_libsvm(content)
    from pmm_petsc.readers.table import read_table

    return read_table(content, options, notes)


def _check_options(kind: str, options: ReadOptions) -> None:
    for name in {*sum(_OPTIONS_OF.values(), ())} - {*_OPTIONS_OF[kind]}:
        if getattr(options, name) not in (None, (), []):
            raise ValueError(f"--{name} does not apply to a file in the {kind} format")


def _decompress(content: bytes) -> bytes:
    for magic, decompress in _COMPRESSED.items():
        if content.startswith(magic):
            try:
                return decompress(content)
            except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the compressed data are damaged: {error}") from None
    return content


def _as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text in UTF-8, with plain spaces and minus signs, and a line feed at the end of each line."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    named = marked or encoding or _wide_encoding(content)
    try:
        text = content.decode(named or "utf-8")
    except LookupError:
        raise ValueError(f"unknown text encoding {named!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if named:
            raise ValueError(f"line {line} is not valid {named}") from None
        # Numbers read alike in every code page, so only names can come out wrong.
        text = content.decode("cp1252", errors="replace")
        notes.append(f"line {line} is not UTF-8, so names are read as cp1252; --encoding gives another")
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("this is not a text file")
    for odd, plain in (("\ufeff", ""), ("\u200b", ""), ("\xa0", " "), ("\u202f", " "), ("\u2212", "-")):
        text = text.replace(odd, plain)
    if not text or text.isspace():
        raise ValueError("the file is empty")
    return re.sub(rb"\r+\n|\r", b"\n", text.encode()) if "\r" in text else text.encode()


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 without a byte-order mark, in which every other byte of a digit is zero."""
    start = content[:4096]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return None
