"""Match ids across files, where a spreadsheet has taken some for numbers."""

import re
from collections.abc import Iterable

_NUMBER = re.compile(r"0*(\d+)(?:\.0+)?", re.ASCII)


def plain_id(text: str) -> str:
    """What is left of '007' or '7.0' as a number."""
    return found[1] if (found := _NUMBER.fullmatch(text)) else text


def respellings(*sources: Iterable[str]) -> dict[str, str]:
    """For ids that files spell differently, the spelling with its zeros.

    A number that one file spells in two ways names two areas, and is left alone.
    """
    spellings: dict[str, set[str]] = {}
    distinct = set()
    for source in sources:
        seen: dict[str, str] = {}
        for text in source:
            if seen.setdefault(number := plain_id(text), text) != text:
                distinct.add(number)
            spellings.setdefault(number, set()).add(text)
    return {
        text: max(texts, key=lambda x: ("." not in x, len(x)))
        for number, texts in spellings.items()
        if len(texts) > 1 and number not in distinct
        for text in texts
    }
