"""What columns are called, in the languages that device software is sold in."""

import re
import unicodedata
from collections.abc import Collection, Iterable

Names = Collection[str]  # such as the columns of a table

# Each tuple of patterns is in order of preference, so that a table with both `activity` and
# `axis1` is not ambiguous.
ACTIVITY = (
    re.compile(
        "(activity|activite|aktivita?e?t|activiteit|attivita|actividad|ac?tividade)(counts?)?"
    ),
    re.compile("pim|acc|(axis|axe|achse|eje|asse|eixo)1"),
    re.compile("act|counts?|cpm|enmo|acceleration|movement|vm|vectormagnitude"),
    re.compile("enmo(trunc|mg)|svm(gs)?|paxinten|paxmtsm|mims(unit)?"),
    re.compile("steps|step(count|total)s?|schritte|stappen|pasos|passi"),
    re.compile("(total)?intensity|step"),
)
STEPS = re.compile(".*step.*|schritte|stappen|pasos|passi")
RAW_AXIS = re.compile("(acc|accel|acceleration|accelerometer)?[xyz](axis|g)?")
_PERSON = (
    "subj(ect)?|sujet|sujeto|soggetto|proband|proefpersoon|participante?|teilnehmer|deelnemer"
    "|patient|paciente|paziente|persone?|personne|user|individual|animal"
)
# Among the names of subjects, `seqn` is NHANES's, `eid` is UK Biobank's, and `mesaid` and `pid`
# are the NSRR's.
SUBJECT = (
    re.compile(
        f"({_PERSON})(full)?(id|identifier|no|nr|num|number|nummer|code|name|key)?"
        f"|(id|code)({_PERSON})"
    ),
    re.compile("(p|s|e|sub|pat|ppt?|study|mesa|nsrr|record)?id|seqn|identity|identifier"),
)
NAME = re.compile("(first|last|sur|full|nick)?name|wearer|initials")  # It may be a person's.
_WARMTH = "temp(eratur[ae]?|eratuur)?"
# The skin's temperature is preferred to the device's. That of the air or the room is not used.
TEMPERATURE = tuple(
    re.compile(f"(mean|avg)?({at}{_WARMTH}|{_WARMTH}{at})(mean|avg)?((deg)?[cf]|celsius)?")
    for at in ("(skin|wrist|haut|huid)", "(int|internal|device|sensor|watch)?")
)
OTHER_SIGNAL = re.compile(".*(light|licht|lux|temp|heart|sleep|marker|event|state).*|hr")
_OFF_WRIST = (
    "offwrist(status)?|nonwear|statu[st].*(handgelenk|pols|poignet).*|stato.*polso"
    "|estado.*(muneca|pulso)|.*(hors|non).*poignet"
)
_INTERVAL_STATUS = "(statu[st]|stato|e?stado)?(del?|dell|do)?intervall?[eo]?(status)?"
_YES = r"(?i)1([.,]0+)?|true|yes|wahr|vrai|waar|verdade[ir]*o|vero"
# For each kind of column that can mark a row as no measurement, the cells that do so.
MARKS = {
    re.compile(f"{_OFF_WRIST}|imputed|invalid(epoch)?"): re.compile(_YES),
    re.compile(_INTERVAL_STATUS): re.compile("(?i)(e[xs]clu|ausge|uitge).*"),
}
DATE = re.compile("date|datum|data|fecha")
TIME = re.compile(
    "(date|local)?time(stamp)?|zeit(stempel)?|uhrzeit|heure|horodatage|tijd(stip)?|h?ora|tid"
)
ZONE = re.compile("(time)?zone|tz")
NUMERIC_TIME = re.compile("timenum|(unix|posix)time(stamp)?|time(stamp)?(unix|utc|ms)")
DURATION = re.compile("(duration|interval|dauer|duree|duur|duracion|durata)(ms|s|sec.*|min.*)?")
CUMULATIVE = re.compile(".*([ck]umul|runningtotal).*")
START, END = re.compile(".*(start|begin).*|from"), re.compile("(end|stop|finish).*|to")
UTC = re.compile(r"(?i)((?<![a-z])(utc|gmt)|(utc|gmt)(?![a-z]))(?!\s?[+\u2212-]\s?\d)")


def fold(name: str) -> str:
    """Strip a name of its case, accents, punctuation and any unit in brackets, for matching."""
    bare = re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]\s*$", "", name)
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", bare).casefold()))


def matching(patterns: re.Pattern[str] | tuple[re.Pattern[str], ...], names: Names) -> list[str]:
    """List the names that match any of the patterns once folded, in the order of the patterns."""
    ranked = patterns if isinstance(patterns, tuple) else (patterns,)
    return [name for pattern in ranked for name in names if pattern.fullmatch(fold(name))]


def called(wanted: str, names: Names) -> list[str]:
    """List the names that a caller could mean by `wanted`, or only an exact match if any."""
    alike = [name for name in names if fold(name) == fold(wanted)]
    return [wanted] if wanted in alike else alike


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Make blank and repeated names unique by their position, as ``column_1`` or ``light (4)``."""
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
    """Quote text from a file, so that it is safe to print and short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Iterable[str]) -> str:
    quoted = [quote(name) for name in names]
    return ", ".join(quoted[:20]) + (", ..." if len(quoted) > 20 else "")
