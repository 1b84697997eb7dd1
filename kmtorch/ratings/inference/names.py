"""What a column's name says of its role."""

import re
from collections.abc import Sequence

ROLES = ("user", "item", "rating", "timestamp")

_NAMES = {
    "user": "user uid u customer reviewer member rater person client viewer reader subject respondent profile visitor",
    "item": "item iid i movie film product book isbn asin song track joke article game anime recipe business beer "
    "artist album show place restaurant",
    "rating": "rating r score star overall rate grade vote bookrating movierating userrating itemrating reviewscore "
    "reviewrating starrating ratingvalue value",
    "timestamp": "timestamp time date datetime ts ratedat createdat unixreviewtime",
}
_WEAK = ("value", "vote")  # Beside a surer name, they mean something else.

# Words in the name of a column that has no role of its own.
_OF_TIMES = {"date", "time", "timestamp", "datetime", "ts", "at", "day", "datum", "fecha", "when", "created", "epoch"}
_OF_VALUES = {
    *("rating", "ratings", "score", "stars", "label", "like", "liked", "preference", "relevance", "target", "y"),
    *("bewertung", "note", "nota", "voto", "puntuacion", "valoracion"),
    *("count", "counts", "cnt", "plays", "playcount", "playtime", "listens", "clicks", "views", "visits", "hours"),
    *("minutes", "duration", "weight", "quantity", "qty", "purchase", "purchases", "frequency", "strength"),
}
_OF_LABELS = {"id", "uuid", "guid", "key", "code", "zip", "year", "session", "position", "row", "no", "idx"}


def role_of(name: str) -> tuple[str, int] | None:
    """The role that a column's name suggests, and how strongly: lower is surer."""
    word = re.sub(r"[\W_]", "", re.sub(r"[(\[:].*", "", name.lower()))
    for role, names in _NAMES.items():
        for stem in names.split():
            # An id outranks a bare name, which is often a title: movieId beside movie.
            forms = (f"{stem}id", f"id{stem}", stem, f"{stem}s", f"{stem}no", f"{stem}name", f"{stem}idx")
            if role == "rating" and word in forms and word not in (stem, f"{stem}s"):
                return None  # rating_id numbers the ratings.
            if word in (forms if len(stem) > 3 else (stem,)):
                return role, (forms.index(word) // 2 if len(stem) > 3 else 2) + 4 * (stem in _WEAK)
    return None


def words_of(name: str) -> list[str]:
    """The words of a name in any style, without a type or a unit after it: reviewDate:float gives review and date."""
    bare = re.sub(r"[(\[:].*", "", name)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


def says_time(name: str) -> bool:
    words = words_of(name)
    return bool(_OF_TIMES.intersection(words)) or any("date" in word or "time" in word for word in words)


def says_value(name: str) -> bool:
    """Whether the name is one for ratings or for counts."""
    return bool(_OF_VALUES.intersection(words_of(name))) and not says_label(name)


def says_label(name: str) -> bool:
    """Whether the name is one for ids or other labels, which may be numbers but measure no liking."""
    words = words_of(name)
    joined_id = len(words) == 1 and words[0].endswith("id") and len(words[0]) > 6
    if words[-1:] == ["number"]:
        return not _OF_VALUES.intersection(words)
    return joined_id or not _OF_LABELS.isdisjoint(words[-1:])


def is_index(name: str, sample: Sequence[str]) -> bool:
    """Whether a column is what pandas, polars or R call a row number. A common name needs distinct cells too."""
    if re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.1", name):
        return True
    return name in ("index", "Index", "level_0", "row_nr", "X") and len(set(sample)) == len(sample)


def is_placeholder(name: str) -> bool:
    """Whether the name is what a tool makes up for a column that has none."""
    return re.fullmatch(r"(?i:|_c?|v|col(umn)?[ _]?|field_?)\d+", name) is not None
