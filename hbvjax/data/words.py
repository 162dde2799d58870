"""The words for time, in English, French, Spanish, Portuguese and German."""

import enum
import functools
import re
import unicodedata

_LANGUAGES = ("en", "fr", "es", "pt", "de", "de_AT")


class Role(enum.Enum):
    """What a header says that its column holds, from the coarsest to the finest."""

    TIME = enum.auto()
    YEAR = enum.auto()
    SEASON = enum.auto()
    HALF = enum.auto()
    QUARTER = enum.auto()
    MONTH = enum.auto()
    WEEK = enum.auto()
    DAY = enum.auto()
    DATE = enum.auto()


WITHIN_YEARS = (Role.HALF, Role.QUARTER, Role.MONTH, Role.WEEK, Role.DAY)
PER_YEAR = {Role.QUARTER: 4, Role.MONTH: 12, Role.WEEK: 52}  # and a week 53 in some years
_WORDS = {
    Role.TIME: "periodid periodname periodcode "
    "t time period periode periodo zeitraum zeit temps tiempo tempo",
    Role.YEAR: "year years yr yyyy annee ano anio anno jahr",
    Role.SEASON: "season saison temporada fy financial fiscal exercice",
    Role.HALF: "half semester semestre halbjahr",
    Role.QUARTER: "quarter qtr q trimestre trim quartal",
    Role.MONTH: "month months mm mois mes monat yyyymm",
    Role.WEEK: "week weeks wk ww ew semaine semana se woche kw yyyyww",
    Role.DAY: "day days dd jour dia tag",
    Role.DATE: "date datum fecha",
}
ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}

OPENING = {"start", "starting", "begin", "beginning", "commencing", "from", "debut", "inicio"}
OPENING |= {"beginn", "von"}
CLOSING = {"end", "ending", "ended", "to", "fin", "fim", "ende", "bis"}
EPIDEMIOLOGICAL = {"mmwr", "cdc", "epi", "epidemiological", "epidemiologica", "se", "ew"}
# A header is about time only if all its other words are among these: "cases per week" is not.
_QUALIFIERS = OPENING | CLOSING | EPIDEMIOLOGICAL
_QUALIFIERS |= set(
    "iso calendar kalender epidemiologique number num no nr n numero of de du da la and "  # noqa: SIM905
    "report reporting reported melde onset notification notificacao notificacion flu".split()
)
_GLUED = re.compile(
    "|".join(sorted((w for w in {*ROLES, *_QUALIFIERS} if len(w) > 2), key=len, reverse=True))
)


def folded(text: str) -> str:
    """Put text in lower case, without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def words_of(header: str) -> list[str]:
    """Split a header, up to any bracket, into words. Run-ons such as "epiweek" are parted."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", header)[0])
    words = []
    for word in re.findall(r"[^\W_]+", folded(spaced)):
        parts = _GLUED.findall(word)
        words += parts if "".join(parts) == word else [word]
    return words


@functools.lru_cache(maxsize=2**14)
def role_of(header: str) -> Role | None:
    """Find the finest unit of time that a header names, so that "year_week" holds weeks."""
    words = words_of(header)
    if "mmwr" in words:  # the CDC's "Current week" holds counts, and "Current MMWR Year" years
        words = [word for word in words if word != "current"]
    roles = {ROLES[word] for word in words if word in ROLES}
    is_weekday = {Role.DAY, Role.WEEK} <= roles
    if is_weekday or any(word not in ROLES and word not in _QUALIFIERS for word in words):
        return None
    return max(roles, key=lambda role: role.value, default=None)


@functools.cache
def _month_names() -> dict[str, int]:
    """Map each month's name, and each unique prefix of three or more letters, to its number."""
    from babel.dates import get_month_names

    found: dict[str, set[int]] = {"mrz": {3}, "setiembre": {9}}
    for language in _LANGUAGES:
        for month, name in get_month_names("wide", locale=language).items():
            for length in range(3, len(folded(name)) + 1):
                found.setdefault(folded(name)[:length], set()).add(month)
    return {name: months.pop() for name, months in found.items() if len(months) == 1}


def month_named(word: str) -> int | None:
    return _month_names().get(word)


@functools.cache
def weekday_names() -> frozenset[str]:
    from babel.dates import get_day_names

    names = (
        name
        for language in _LANGUAGES
        for width in ("wide", "abbreviated")
        for name in get_day_names(width, locale=language).values()  # type: ignore[arg-type]
    )
    return frozenset(word for name in names for word in re.findall("[a-z]+", folded(name)))
