"""From a file's bytes to text.

Nothing in a file says which legacy code page it is in, so bytes that are not UTF-8 are kept as lone
surrogates. They do no harm in a comment or a title; a reader refuses them in a value.
"""

import codecs
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dli import limits
from dli.errors import InputError

UNDECODED = re.compile("[\udc80-\udcff]")
_WHOLE_FLOAT = re.compile(r"(\d+)[.,]0+")

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Every Windows code page from 1250 to 1258 has the no-break space and the en dash here.
_SHARED_BYTES = {chr(0xDCA0): "\u00a0", chr(0xDC96): "\u2013"}
_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive; save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x93NUMPY": "a NumPy array; give it the ending .npy",
    b"MATLAB 5.0 MAT": "a MATLAB workspace; save the array with writematrix",
}


def read_text(path: Path) -> str:
    """The file's text with `\\n` line ends. A legacy code page is tolerated only after a `#`."""
    text = decode(path)
    if not UNDECODED.search(text):
        return text
    for number, line in enumerate(text.split("\n"), 1):
        require_decoded(line.partition("#")[0], path, number)
    return UNDECODED.sub("\ufffd", text)


def decode(path: Path, most_bytes: int = limits.TEXT_BYTES, *, zeros: bool = False) -> str:
    """The file's text with `\\n` line ends, and with `UNDECODED` where it is not Unicode.

    A zero byte is refused, unless the caller sees to `zeros` itself.
    """
    with opened(path) as file:
        data = b"" if (size := path.stat().st_size) > most_bytes else file.read(size + 1)
    if size > most_bytes:
        raise InputError(
            f"the file has {size:,} bytes and the limit is {most_bytes:,}; "
            "keep large arrays in .npy files",
            file=path,
        )
    for start, what in _BINARY_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"the file is {what}", file=path)
    text = _unicode(data, path).lstrip("\ufeff").removesuffix("\x1a")
    # Python's csv module writes \r\r\n on Windows unless it is told not to.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not zeros and (at := text.find("\0")) >= 0:
        raise line_error("a zero byte: this is not a text file", path, line_of(text, at))
    return text


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """A regular file. A pipe or a device could block, or never end."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} cannot be the name of a file")
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            what = "a directory" if stat.S_ISDIR(mode) else "a device, pipe or socket"
            raise InputError(f"this is {what}; name a regular file", file=path)
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError("no such file", file=path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file=path) from None


def require_decoded(value: str, origin: Path | str, line: int) -> None:
    if UNDECODED.search(value):
        raise line_error(
            f"{shown(value)} is not UTF-8, and the file does not say which code page it is in; "
            'save it as UTF-8 (in Excel, "CSV UTF-8")',
            origin,
            line,
        )


def line_error(message: str, origin: Path | str, line: int) -> InputError:
    return InputError(message, file=origin, key=f"line {line}")


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def whole_id(name: str) -> str:
    """`7` for `7.0`, which is how pandas and MATLAB write ids from a column of floats."""
    return match[1] if (match := _WHOLE_FLOAT.fullmatch(name)) else name


def shown(value: str) -> str:
    """A user's text for a message: quoted, printable and short."""
    return repr(UNDECODED.sub("\ufffd", value[:60]) + ("…" if len(value) > 60 else ""))


def _unicode(data: bytes, path: Path) -> str:
    encoding = _wide_encoding(data)
    if encoding is None:
        text = data.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
        for byte, character in _SHARED_BYTES.items():
            text = text.replace(byte, character)
        return text
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        message = f"the file starts as {encoding.upper()} but is damaged here; save it as UTF-8"
        raise line_error(message, path, line) from None


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32: by its mark, or else the one that makes the most ASCII of the start."""
    for encoding in _WIDE_ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    start = data[:4096]
    if b"\0" not in start:
        return None

    def ascii_share(encoding: str) -> float:
        text = start.decode(encoding, "replace")
        return sum("\t" <= character <= "~" for character in text) / len(text)

    best = max(_WIDE_ENCODINGS, key=ascii_share)
    return best if ascii_share(best) > 0.25 else None
