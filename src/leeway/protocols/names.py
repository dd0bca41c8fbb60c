"""When two ROI names mean the same organ."""

import re
import unicodedata

# Each row starts with the TG-263 name. The rest are common in English, German, French, Italian, Spanish, Dutch and
# the Nordic languages, after `_words` has dropped case, accents and punctuation.
_ORGANS = (
    "prostate prostata prostaat prostategland",
    "ctv ctvp ctvprostate prostatectv ctvprostata",
    "rectum rektum retto recto rettoano anorectum anorektum enddarm endeldarm",
    "bladder urinarybladder blase harnblase vessie vescica vejiga blaas blasa urinblasa",
    "femurhead femoralhead femheads femhead headoffemur femur femore hueftkopf huftkopf femurkopf tetefemorale "
    "testafemorale testafemore cabezafemoral caputfemoris",
    "body external skin patient bodycontour outercontour outline korper koerper aussenkontur corpo corps cuerpo "
    "contourexterne",
    "spinalcord cord myelon ruckenmark rueckenmark moelle midollo",
)
_SIDES = (
    "l left lt li links gauche g sin sx sinistro sinistra izq izquierda",
    "r right rt re rechts droite droit des dx dex destro destra der derecha",
)
_ORGAN_OF = {alias: row.split()[0] for row in _ORGANS for alias in row.split()}
_SIDE_OF = {alias: row.split()[0] for row in _SIDES for alias in row.split()}


def _words(name: str) -> list[str]:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def spelling(name: str) -> str:
    """The name without case, accents, spaces and punctuation."""
    return "".join(_words(name))


def meaning(name: str) -> str:
    """One key for all known names of an organ on one side, and the spelling for any other name."""
    return _meaning(spelling(name))


def _meaning(letters: str) -> str:
    if letters in _ORGAN_OF:
        return _ORGAN_OF[letters]
    for alias, side in _SIDE_OF.items():
        for rest in (letters.removesuffix(alias), letters.removeprefix(alias)):
            if rest in _ORGAN_OF:
                return f"{_ORGAN_OF[rest]} {side}"
    return letters


def mentions(name: str, wanted: str) -> bool:
    """Whether some of the name's words mean `wanted`, as in Rectum_PRV or AI_Bladder."""
    words = _words(re.sub(r"(\d+)", r" \1 ", name))
    parts = ("".join(words[first:last]) for first in range(len(words)) for last in range(first + 1, len(words) + 1))
    return meaning(wanted) in map(_meaning, parts)
