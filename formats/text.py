"""The bytes and the text of a table's file."""

from pathlib import Path

from .errors import FormatError

MOST_BYTES = 1_000_000_000
# In order of preference. By the library's own ranking, 1 in 20 small UTF-8 tables is cp1252.
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def check_limit(path: Path, count: int, most: int, noun: str) -> None:
    if count > most:
        raise FormatError(f"{path} is too large: {count:,} {noun} or more; the limit is {most:,}.")


def read_bytes(path: Path) -> bytes:
    try:
        check_limit(path, path.stat().st_size, MOST_BYTES, "bytes")
        return path.read_bytes()
    except OSError as error:
        raise FormatError(f"Cannot read {path}: {error.strerror}.") from error


def decode(path: Path, content: bytes, encoding: str | None, notes: list[str]) -> str:
    from charset_normalizer import from_bytes

    found = from_bytes(content, cp_isolation=[encoding] if encoding else _ENCODINGS, threshold=1e9)
    for match in sorted(found, key=lambda x: [*_ENCODINGS[:2], x.encoding].index(x.encoding)):
        text = str(match)  # nearly any bytes decode as UTF-16, but not into lines
        if "\0" not in text and (b"\0" not in content or "\n" in text or "\r" in text):
            if not (encoding or match.encoding.startswith("utf")):
                notes.append(
                    f"{path.name} is not Unicode, and is read as {match.encoding} (Western "
                    "European). If letters look wrong, give --encoding, such as cp1250."
                )
            return text.removeprefix("\ufeff").rstrip("\x1a")
    raise FormatError(
        f"{path} is not a table: it is neither xlsx nor text in {encoding or 'Unicode or cp1252'}. "
        "If it is text, name its encoding with --encoding, or remove any NUL characters."
    )
