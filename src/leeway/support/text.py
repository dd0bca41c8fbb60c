"""Text as editors and spreadsheets save it, and numbers as text."""

import codecs
import re


def plain_text(raw: bytes, errors: str = "strict") -> str:
    """From UTF-8, UTF-16 or UTF-32, with plain line ends and spaces, and without marks that cannot be seen."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:  # without a mark, UTF-16 shows in the zero bytes of its first character
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(raw.find(b"\0", 0, 2), "utf-8")
    text = re.sub(r"\r*\n|\r", "\n", raw.decode(encoding, errors))
    return re.sub("[\u00a0\u202f]", " ", re.sub("[\ufeff\u200b]|\x1a\\Z", "", text))


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share < 1 else f"{share:.0%}"
