"""Reading a text file, whichever way an editor or a shell saved it."""

from __future__ import annotations

import codecs
import os

from onceward.errors import OncewardError

MAX_FILE_BYTES = 64 * 2**20

_CHUNK_BYTES = 2**20
# UTF-32 goes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)
# With no mark: which of the first four bytes are zero when the text starts in ASCII.
_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "UTF-32-LE",
    (True, True, True, False): "UTF-32-BE",
    (False, True, False, True): "UTF-16-LE",
    (True, False, True, False): "UTF-16-BE",
}


class BadFile(OncewardError):
    """A file cannot be used. The message gives the file, the place in it and the cause."""


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text, with "\\n" for every line ending. Raises BadFile."""
    name = os.fspath(path)
    text = _unix_lines(_decode(_read_bytes(name), name))
    if not text or text.isspace():
        raise BadFile(f"{name}: the file is empty")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise BadFile(f"{name}, line {line}: a NUL character; the file is binary or damaged")
    if text.lstrip().startswith("```"):
        line = text.count("\n", 0, text.index("`")) + 1
        raise BadFile(
            f"{name}, line {line}: a Markdown fence; delete the lines that begin with ```"
        )
    return text


def _read_bytes(name: str) -> bytes:
    try:
        with open(name, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = bytearray()
            # A pipe has no size, so it is measured as it is read.
            while size <= MAX_FILE_BYTES and (chunk := file.read(_CHUNK_BYTES)):
                data += chunk
                size = max(size, len(data))
    except FileNotFoundError:
        raise BadFile(f"{name}: no such file") from None
    except IsADirectoryError:
        raise BadFile(f"{name}: this is a directory, not a file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise BadFile(f"{name}: the file cannot be read: {cause}") from None
    if size > MAX_FILE_BYTES:
        raise BadFile(f"{name}: the file is too large; the limit is {MAX_FILE_BYTES // 2**20} MB")
    return bytes(data)


def _decode(data: bytes, name: str) -> str:
    unmarked = _ZEROS.get(tuple(byte == 0 for byte in data[:4]), "UTF-8")
    encoding = next((each for mark, each in _MARKS if data.startswith(mark)), unmarked)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = _unix_lines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        if error.reason in ("truncated data", "unexpected end of data"):
            cause = f"the file is cut off inside a {encoding} character"
        else:
            cause = f"byte 0x{data[error.start]:02X} is not {encoding}; save the file as UTF-8"
        raise BadFile(f"{name}, line {line}: {cause}") from None


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
