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
# A shop's names, written without spaces. They count only where no column has one of the names above.
_SHOP_NAMES = {
    "user": r"(buyer|shopper|account|household|cust|kunde|kunden|cliente|userpseudo|anonymous)(id|no|nr|number|key)?"
    r"|(customer|user|client|member)(code|key|number|nr|uniqueid|uuid)|(customer|buyer|user)?email",
    "item": r"(line|lineitem|product|item|variant|stock)?sku(id|code)?|parentasin|aid|upc|ean|gtin|barcode"
    r"|(stock|product|item|article|artikel|part)(code|key|number|nr|nummer|ref|uuid)|(variant|listing|offer)id",
}
_SHOP_RANK = 8

# Words in the name of a column that has no role of its own.
_OF_TIMES = {"date", "time", "timestamp", "datetime", "ts", "at", "day", "datum", "fecha", "when", "created", "epoch"}
_OF_RATINGS = {
    *("rating", "ratings", "score", "stars", "label", "like", "liked", "preference", "relevance", "target", "y"),
    *("bewertung", "note", "nota", "voto", "puntuacion", "valoracion"),
}
_OF_COUNTS = {
    *("count", "counts", "cnt", "plays", "playcount", "playtime", "listens", "streams", "downloads", "frequency"),
    *("clicks", "views", "pageviews", "visits", "hits", "hours", "minutes", "duration", "purchase", "purchases"),
    *("quantity", "quantities", "qty", "units", "pieces", "orders", "sold", "ordered", "bought", "purchased"),
    *("menge", "anzahl", "cantidad", "quantité", "quantite", "quantità", "quantita", "quantidade", "aantal"),
}
_OF_VALUES = {*_OF_RATINGS, *_OF_COUNTS, "weight", "strength"}
_OF_MONEY = {
    *("price", "prices", "unitprice", "amount", "amt", "cost", "revenue", "sales", "spend", "spent", "paid", "payment"),
    *("subtotal", "discount", "tax", "vat", "freight", "shipping", "fee", "profit", "margin", "gmv", "value"),
    *("usd", "eur", "gbp", "preis", "betrag", "umsatz", "prix", "montant", "precio", "importe", "prezzo", "prijs"),
}
_OF_EVENTS = {"event", "events", "eventtype", "action", "behavior", "behaviour", "interaction", "activity", "status"}
_OF_ORDERS = r"(session|order|invoice|basket|cart|transaction|receipt|visit)(id|no|nr|number|key)?"
_OF_LABELS = {"id", "uuid", "guid", "key", "code", "zip", "year", "session", "position", "row", "no", "idx"}


def role_of(name: str) -> tuple[str, int] | None:
    """The role that a column's name suggests, and how strongly: lower is surer."""
    word = joined(name)
    for role, names in _NAMES.items():
        for stem in names.split():
            # An id outranks a bare name, which is often a title: movieId beside movie.
            forms = (f"{stem}id", f"id{stem}", stem, f"{stem}s", f"{stem}no", f"{stem}name", f"{stem}idx")
            if role == "rating" and word in forms and word not in (stem, f"{stem}s"):
                return None  # rating_id numbers the ratings.
            if word in (forms if len(stem) > 3 else (stem,)):
                return role, (forms.index(word) // 2 if len(stem) > 3 else 2) + 4 * (stem in _WEAK)
    return next(((role, _SHOP_RANK) for role, pattern in _SHOP_NAMES.items() if re.fullmatch(pattern, word)), None)


def joined(name: str) -> str:
    """The name as one word in lower case, without a type or a unit after it."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[:].*", "", name.lower()))


def words_of(name: str) -> list[str]:
    """The words of a name in any style, without a type or a unit after it: reviewDate:float gives review and date."""
    bare = re.sub(r"[(\[:].*", "", name)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


def says_time(name: str) -> bool:
    words = words_of(name)
    return bool(_OF_TIMES.intersection(words)) or any("date" in word or "time" in word for word in words)


def says_value(name: str) -> bool:
    """Whether the name is one for ratings or for counts."""
    return bool(_OF_VALUES.intersection(words_of(name))) and not says_label(name) and not says_money(name)


def says_rating(name: str) -> bool:
    """Whether the name leaves no doubt that the values are ratings."""
    guess = role_of(name)
    is_named = guess is not None and guess[0] == "rating" and joined(name) not in ("value", "values")
    return is_named or not _OF_RATINGS.isdisjoint(words_of(name))


def says_count(name: str) -> bool:
    """Whether the name is one for a quantity, or for a number of clicks, plays or hours."""
    return says_value(name) and not _OF_COUNTS.isdisjoint(words_of(name)) and not says_rating(name)


def says_money(name: str) -> bool:
    """A total is a sum of money, unless its name says what else it adds up."""
    words = set(words_of(name))
    return bool(words & _OF_MONEY or ("total" in words and not words & _OF_VALUES)) and not words & _OF_RATINGS


def says_event(name: str) -> bool:
    """Whether the name is one for the kind of an event, such as a view or a purchase."""
    words = [word for word in words_of(name) if word not in ("name", "user", "order")]
    kinds = ("type", "kind")
    return bool(words) and all(word in _OF_EVENTS or word in kinds for word in words)


def says_order(name: str) -> bool:
    """Whether the name is one for the id of an order or a session."""
    return re.fullmatch(_OF_ORDERS, joined(name)) is not None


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
