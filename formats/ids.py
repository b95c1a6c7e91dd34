"""Match ids across files, where programs have spelt them differently."""

import re
import unicodedata
from collections.abc import Iterable

_NUMBER = re.compile(r"0*(\d+)(?:\.0+)?", re.ASCII)


def as_seen(text: str) -> str:
    """One spelling for all that differ only by their Unicode form or their kind of space."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def plain_id(text: str) -> str:
    """What is left of '007' or '7.0' as a number."""
    text = as_seen(text)
    return found[1] if (found := _NUMBER.fullmatch(text)) else text


def respellings(*sources: Iterable[str]) -> dict[str, str]:
    """For ids that files spell differently, the spelling with its zeros, or else the first file's.

    An id that one file spells in two ways names two areas, and is left alone.
    """
    spellings: dict[str, dict[str, None]] = {}
    distinct = set()
    for source in sources:
        seen: dict[str, str] = {}
        for text in source:
            if as_seen(seen.setdefault(plain := plain_id(text), text)) != as_seen(text):
                distinct.add(plain)
            spellings.setdefault(plain, {})[text] = None
    return {
        text: max(texts, key=lambda x: ("." not in x, len(as_seen(x))))
        for plain, texts in spellings.items()
        if len(texts) > 1 and plain not in distinct
        for text in texts
    }
