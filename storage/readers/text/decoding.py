"""The encodings of text files.

Numbers and delimiters are ASCII in every code page, so a file is parsed as bytes and only its
names and labels are decoded. UTF-16 and UTF-32 alone are first turned into UTF-8.
"""

import codecs
import re
import threading
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from georce.errors import InputError
from georce.storage.rows.columns import plain

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What Windows, DOS and the old Mac OS save in, with the most common first.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "koi8_r", "mac_roman", "cp850"),
)
# Western text has an accented letter here and there; other scripts read as long runs of them.
_WESTERN_LETTER = re.compile(r"[À-ÖØ-öø-ÿŠšŽžŒœ°²³µ€£§ºª«»‘’“”–—…´\xa0]")
_LONG_RUN = re.compile(r"[^\0-\x7f]{4}|^[^\0-\x7f]{2,}$", re.MULTILINE)
# Text may hold a stray control character; a tenth of random bytes are such.
MAX_CONTROL_SHARE = 0.02
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")


def trimmed(text: str) -> str:
    """A name or label without padding, and with its accents composed as most systems do."""
    return unicodedata.normalize("NFC", text.strip().strip("\0\ufeff\u200b").strip())


def wide_encoding(start: bytes, declared: str | None) -> str | None:
    """The encoding of a file in which ASCII is not itself; None for all others."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # With no mark, the zero bytes of the digits give the encoding away.
    for width, name in ((4, "utf-32"), (2, "utf-16")):
        zeros = [2 * width * start[at::width].count(0) > len(start) for at in range(width)]
        if start and zeros == [False] + [True] * (width - 1):
            return f"{name}-le"
        if start and zeros == [True] * (width - 1) + [False]:
            return f"{name}-be"
    if declared and not "0,\n".encode(declared).endswith(b"0,\n"):
        return declared
    return None


def ascii_compatible(content: Any, size: int, declared: str | None, name: str) -> Iterator[bytes]:
    """The stream in parts of about `size` bytes, with no byte-order mark."""
    part = content.read(size)
    encoding = wide_encoding(part[:4096], declared)
    if encoding is None:
        if len(_CONTROL.findall(part[:4096])) > len(part[:4096]) * MAX_CONTROL_SHARE + 1:
            raise InputError(
                f"{name} is neither text nor a format that georce reads. "
                "Save the points as CSV, Parquet, Arrow, .npy or Zarr."
            )
        part = part.removeprefix(codecs.BOM_UTF8)
        while part:
            yield part
            part = content.read(size)
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while part:
            yield decoder.decode(part).encode()
            part = content.read(size)
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(
            f"{name} is not whole {encoding} text ({getattr(error, 'reason', error)}). "
            "Save it again, or name its encoding with data.encoding."
        ) from None


class Decoder:
    """Decodes the names and labels of one file: as UTF-8, or else in one code page."""

    def __init__(self, name: str, declared: str | None, notes: list[str]) -> None:
        self._name, self._declared, self._notes = name, declared, notes
        self._code_page: str | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def shown(self, raw: bytes) -> str:
        """Text for a name or a message, which must not fail."""
        try:
            return raw.decode(self._declared or "utf-8")
        except UnicodeDecodeError:
            return raw.decode(self._declared or self._code_page or CODE_PAGES[0], "replace")

    def learn_from_names(self, header: bytes, wanted: Sequence[str]) -> None:
        """Take the first code page in which the header has the names that the user typed."""
        foreign = [plain(name) for name in wanted if not name.isascii()]
        if foreign and not all(name in plain(self.shown(header)) for name in foreign):
            for page in CODE_PAGES:
                if all(name in plain(header.decode(page, "replace")) for name in foreign):
                    self._code_page = page
                    return

    def labels(self, raw: Sequence[bytes]) -> list[str]:
        """Labels as text. The code page is settled by the first that need one."""
        try:
            return [label.decode(self._declared or "utf-8") for label in raw]
        except UnicodeDecodeError:
            return [self._label(label, raw) for label in raw]

    def _label(self, label: bytes, others: Sequence[bytes]) -> str:
        try:
            return label.decode(self._declared or "utf-8")
        except UnicodeDecodeError:
            pass
        with self._lock:
            if self._declared is None and self._code_page is None:
                self._code_page = _guess(b"\n".join(others))
                self._notes.append(
                    f"{self._name} is not UTF-8, and its labels are read as {self._code_page}. "
                    "If they look wrong, name the encoding with data.encoding."
                )
        try:
            return label.decode(self._declared or self._code_page or "")
        except UnicodeDecodeError:
            raise InputError(
                f"The label {label!r} in {self._name} is not {self._declared or self._code_page} "
                "text. Name the file's encoding with data.encoding."
            ) from None


def _guess(sample: bytes) -> str:
    western = sample.decode(CODE_PAGES[0], "replace")
    if not _LONG_RUN.search(western) and not _NOT_ASCII.search(_WESTERN_LETTER.sub("", western)):
        return CODE_PAGES[0]
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "latin-1"
