"""A file's bytes, decompressed, and its text as UTF-8."""

import codecs
import errno
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from cspi.errors import InputError
from cspi.text import listing, quote

_BLOCK = 1 << 22
_STREAMED = {rb"\x1f\x8b": "gzip", rb"BZh\d(1AY|\x17rE)": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGED = (
    pa.ArrowException,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OverflowError,
    RecursionError,
    ValueError,
)
_LASTING = (None, errno.EACCES, errno.EPERM, errno.EINVAL)  # Arrow gives None for corrupt data
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_WESTERN = re.compile("[À-ÖØ-öø-ÿŠšŽžŒœ€£°§µ²ºª«»¿¡©®\u2018’“”–—…\u00a0]{1,3}")


@dataclass(frozen=True)
class Content:
    """Bytes that can be read more than once: streamed from a file, or held in memory."""

    data: Path | bytes
    compression: str | None = None

    def open(self) -> pa.NativeFile:
        raw = pa.py_buffer(self.data) if isinstance(self.data, bytes) else str(self.data)
        return pa.input_stream(raw, compression=self.compression)

    def seekable(self) -> pa.NativeFile:
        """Open for random access, which needs compressed content to be unpacked in memory."""
        on_disk = isinstance(self.data, Path) and self.compression is None
        return pa.OSFile(str(self.data)) if on_disk else pa.BufferReader(self.read())

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return bytes(stream.read(size))

    def blocks(self) -> Iterator[bytes]:
        with self.open() as stream:
            while block := stream.read(_BLOCK):
                yield block

    def read(self) -> bytes:
        return b"".join(self.blocks())


@contextmanager
def refusing_damage(refusal: str) -> Iterator[None]:
    """Turn what libraries raise for a damaged file into an InputError that starts with this."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (*_DAMAGED, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _LASTING:
            raise  # a failing disk or network share may be worth another try
        raise InputError(f"{refusal}: {str(error) or 'it ends too soon.'}") from None


def unpack(path: Path) -> tuple[Content, str]:
    """Open a file through any compression. Also gives the suffix of the file inside."""
    # A pipe can be read only once, so its bytes are kept.
    content = Content(path if path.is_file() else path.read_bytes())
    magic, inner = content.head(8), Path(path.stem).suffix
    packed = path.suffix.lower() in (".gz", ".gzip", ".bz2", ".zst", ".xz")
    suffix = inner if packed else path.suffix
    for pattern, compression in _STREAMED.items():
        if re.match(pattern, magic):
            return Content(content.data, compression), suffix.lower()
    if magic.startswith(b"\xfd7zXZ"):
        return Content(lzma.decompress(content.read())), suffix.lower()
    if path.suffix.lower() == ".zip":
        try:
            return _unzip(path)
        except NotImplementedError as error:  # such as Deflate64, which Windows uses past 2 GB
            raise InputError(
                f"cspi cannot unpack the archive ({error}). Unpack it first."
            ) from None
    return content, suffix.lower()


def as_utf8(content: Content, encoding: str | None) -> tuple[Content, list[str]]:
    """The same text in UTF-8, with a note if the encoding had to be detected."""
    head = content.head(4096)
    if not head.strip():
        raise InputError("The file is empty.")
    # A byte-order mark outranks the setting. UTF-8 with no setting is streamed, further down.
    detected = "utf-8" if encoding and head.startswith(codecs.BOM_UTF8) else _marked_encoding(head)
    if name := detected or encoding:
        try:
            text = content.read().decode(name)
        except UnicodeError as error:
            raise InputError(f"The file is not {name} text ({error}). Set encoding.") from None
        return Content(text.encode()), [f"Read as {detected.upper()}."] if detected else []
    if head.count(0) > len(head) / 50:
        raise InputError(
            "The file is not text, nor Parquet, Feather, Excel, Stata, SPSS or SAS. Export it as "
            "CSV or Parquet."
        )
    if _is_utf8(content):
        return content, []
    note = "Read as Western European (cp1252) where it is not UTF-8. Set encoding if that is wrong."
    return Content(_western(content.read()).encode()), [note]


def _unzip(path: Path) -> tuple[Content, str]:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not re.search(r"/$|__MACOSX|(^|/)\.[^./]", n)]
        if len(names) != 1:
            held = listing([quote(name) for name in names]) or "nothing"
            raise InputError(f"The archive must hold one file, but holds {held}. Unpack it.")
        if archive.getinfo(names[0]).flag_bits & 1:
            raise InputError("The archive has a password. Unpack it first.")
        return Content(archive.read(names[0])), Path(names[0]).suffix.lower()


def _marked_encoding(head: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    for name, zeros, letters in (("le", head[1::2], head[::2]), ("be", head[::2], head[1::2])):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) <= len(letters) / 50:
            return f"utf-16-{name}"
    return None


def _is_utf8(content: Content) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in content.blocks():
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _western(raw: bytes) -> str:
    """Read the bytes that are not UTF-8 as cp1252, provided that they then look like words."""
    text = raw.decode(errors="surrogateescape")

    def mend(stray: re.Match[str]) -> str:
        letters = stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")
        if _WESTERN.fullmatch(letters):
            return letters
        line = text.count("\n", 0, stray.start()) + 1
        raise InputError(
            f"Line {line} is not UTF-8, and the file does not say what it is. Save it as UTF-8, "
            f"or name its code page with the setting encoding{_guess(raw)}."
        )

    return _STRAY_BYTES.sub(mend, text)


def _guess(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(raw[:_BLOCK]).best()
    return f" (it may be {best.encoding})" if best else ""
