"""What columns are called, in the languages that device software is sold in."""

import re
import unicodedata
from collections.abc import Iterable

# Best first: a table with both `activity` and `axis1` is not ambiguous.
ACTIVITY = (
    re.compile(
        "(activity|activite|aktivita?e?t|activiteit|attivita|actividad|ac?tividade)(counts?)?"
    ),
    re.compile("pim|acc|(axis|axe|achse|eje|asse|eixo)1"),
    re.compile("act|counts?|cpm|enmo|acceleration|movement|vm|vectormagnitude"),
)
OTHER_SIGNAL = re.compile(".*(light|licht|lux|temp|heart|sleep|marker|event|state).*|hr|id")
OFF_WRIST = re.compile(
    "offwrist(status)?|nonwear|statu[st].*(handgelenk|pols|poignet).*|stato.*polso"
    "|estado.*(muneca|pulso)|.*(hors|non).*poignet"
)
DATE = re.compile("date|datum|data|fecha")
TIME = re.compile(
    "(date|local)?time(stamp)?|zeit(stempel)?|uhrzeit|heure|horodatage|tijd(stip)?|h?ora|tid"
)
UTC = re.compile(r"(?<![a-z])(?i:utc|gmt)(?![a-z]|\s?[+\u2212-]\s?\d)|(?<=[a-z])UTC$")


def fold(name: str) -> str:
    """A name without its case, accents, punctuation or a unit in brackets."""
    bare = re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]\s*$", "", name)
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", bare).casefold()))


def matching(pattern: re.Pattern[str], names: Iterable[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch(fold(name))]


def called(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that a caller can mean by `wanted`; an exact match stands alone."""
    alike = [name for name in names if fold(name) == fold(wanted)]
    return [wanted] if wanted in alike else alike


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Tell blank and repeated names apart by position: ``column_1``, ``light (4)``."""
    seen = set(taken)
    result = []
    for position, name in enumerate(names, start=1):
        unique = name or f"column_{position}"
        while unique in seen:
            unique = f"{unique} ({position})"
        seen.add(unique)
        result.append(unique)
    return result


def quote(text: str) -> str:
    """Text from the file, safe to print and short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Iterable[str]) -> str:
    quoted = [quote(name) for name in names]
    return ", ".join(quoted[:20]) + (", ..." if len(quoted) > 20 else "")
