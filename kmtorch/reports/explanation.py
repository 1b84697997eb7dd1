"""A model in words: its tastes, its rules and the reasons for a prediction, as tables or as one HTML page."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import resources
from string import Template
from typing import Any

from kmtorch.core.statistics import wilson
from kmtorch.kolmogorov.explaining.causes import Cause
from kmtorch.kolmogorov.explaining.explanations import Because, Difference, Explanation
from kmtorch.kolmogorov.explaining.rules import Rule, pooled
from kmtorch.kolmogorov.explaining.taste_profiles import Taste, describe_tastes
from kmtorch.kolmogorov.explaining.themes import NAMING_ITEMS, Naming, Theme, describe_themes
from kmtorch.kolmogorov.explaining.views import view_of
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.reports.page_data import packed
from kmtorch.reports.tables import Table

_LONGEST_OPEN_TABLE = 30
_DIFFERENCES = 3
_FEATURES = 6
_AS_IN = ", as in their "
_MANY_TIMES = 100


def _percent(share: float | None) -> str | None:
    """Rounding never gives all or none."""
    if share is None:
        return None
    if share in (0, 1):
        return "all" if share else "none"
    if not 0.0005 <= share < 0.995:
        return ">99%" if share > 0.5 else "<0.1%"
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def _span(interval: tuple[float, float] | None) -> str | None:
    """An upper end that merely cannot be told from 1 must not read as certainty."""
    if interval is None:
        return None
    low, high = interval
    return f"at least {_percent(min(low, 0.99))}" if high >= 0.995 else f"{_percent(low)} to {_percent(high)}"


def _strength(mass: float, average: float) -> str:
    """As a ratio, since two small masses round to the same percentage."""
    if mass >= _MANY_TIMES * average:
        return f"over {_MANY_TIMES} times as strong as on average"
    if mass >= 2 * average:
        return f"{mass / average:.1f} times as strong as on average"
    return f"{max(mass / average - 1, 0.01):.0%} stronger than on average"


def _listed(features: Sequence[str]) -> str:
    return ", ".join(features[:_FEATURES])


def _ago(seconds: float) -> str:
    days = int(seconds // 86_400)
    if days < 2:
        return ("in the last day", "a day ago")[days]
    for unit, length in (("years", 365), ("months", 30), ("weeks", 7)):
        if days >= 2 * length:
            return f"{days // length} {unit} ago"
    return "last week" if days >= 7 else f"{days} days ago"


@dataclass(frozen=True)
class Narrator:
    """Writes about a model: ``themes``, ``tastes``, ``rules``, ``because`` and ``reasons`` each give a ``Table``.

    ``page`` joins them.

    Attributes:
        model: A Kolmogorov model.
        titles: What to call items, by id.
        tags: Their genres or tags, by id, after which tastes are named. By default, the model's item features.

    Example:
        >>> import kmtorch
        >>> from kmtorch.ratings import planted_ratings
        >>> from kmtorch.reports import Narrator
        >>> model = kmtorch.fit(planted_ratings(users=50, items=20).ratings, dim=4)
        >>> len(Narrator(model, {"item1": "Tea"}).tastes().rows)
        4
    """

    model: KolmogorovModel
    titles: Mapping[str, str] = field(default_factory=dict)
    tags: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def unit(self) -> str:
        return "Event" if self.model.levels == 1 else "Taste"

    @property
    def _rule_word(self) -> str:
        return "then" if view_of(self.model).rules_have_direction else "also"

    def name(self, item: str) -> str:
        """The item's title, or else its id."""
        return self.titles.get(item) or item

    def themes(self, items_each: int = 6) -> Table:
        """The tastes in a few named groups, with ``items_each`` likes and dislikes."""
        header = ["Theme", "Mass", f"{self.unit}s", "Typically likes", "Typically dislikes"]
        rows = []
        for theme in self._themes:
            likes, dislikes = ([*map(self.name, items[:items_each])] for items in (theme.likes, theme.dislikes))
            rows.append([theme.name, _percent(theme.mass), len(theme.tastes), likes, dislikes])
        if view_of(self.model).has_item_tastes:
            header, rows = header[:-1], [row[:-1] for row in rows]
        note = "A theme is a group of tastes that favour the same items. Mass is its probability for the average user."
        return Table("Themes", header, rows, note)

    def tastes(self, items_each: int = 6, limit: int | None = None) -> Table:
        """The heaviest ``limit`` tastes, or all, with ``items_each`` likes and dislikes."""
        tastes = describe_tastes(self.model, items_each)
        header = [self.unit, "Mass", "Breadth", "Typically likes", "Typically dislikes"]
        rows = [self._taste_row(taste) for taste in tastes[:limit]]
        notes = ["Mass is the probability for the average user. Breadth is the chance of liking an item."]
        if view_of(self.model).has_item_tastes:
            header, rows = header[:-1], [row[:-1] for row in rows]
            rest = _percent(1 - sum(taste.mass for taste in tastes))
            notes.append(f"The other {rest} of the mass is on the tastes of single items, which give the rules.")
        elif self.model.levels > 1:
            notes.append(f"A taste's chance of liking an item goes in {self.model.levels} steps.")
        if self._naming.tags:
            header.append("Name")
            names = self._naming.distinct([taste.likes for taste in describe_tastes(self.model, NAMING_ITEMS)[:limit]])
            rows = [[*row, name] for row, (name, _) in zip(rows, names, strict=True)]
        if len(rows) < len(tastes):
            notes.append(f"These are the heaviest {len(rows)} of {len(tastes)}.")
        return Table(f"{self.unit}s", header, rows, " ".join(notes))

    def _taste_row(self, taste: Taste) -> list[Any]:
        likes = ["Nearly everything"] if taste.breadth > 0.97 else [*map(self.name, taste.likes)]
        dislikes = ["Nearly everything"] if taste.breadth < 0.03 else [*map(self.name, taste.dislikes)]
        return [taste.index, _percent(taste.mass), _percent(taste.breadth), likes, dislikes]

    def rules(self, rules: Sequence[Rule]) -> Table:
        """The rules, with the measured figures before the model's own. Of judged ones, the best proven come first."""
        verb = self.model.task.wording.likes
        is_observed = any(rule.observed is not None for rule in rules)
        is_judged = any(rule.support is not None for rule in rules)
        header = [f"Who {verb}", f"{self._rule_word} {verb}"]
        if is_observed:
            header += ["Of those users", "Of all users"]
        if is_judged:
            header += ["Cases", "Confidence, 95% interval", "Base rate", "Lift, at least"]
        rows = []
        for rule in sorted(rules, key=lambda rule: -rule.sure_lift):
            row: list[Any] = [self.name(rule.antecedent), self.name(rule.consequent)]
            if is_observed:
                row += [_percent(rule.observed), _percent(rule.observed_base_rate)]
            if is_judged:
                lift = f"{rule.sure_lift:.2f}" if rule.sure_lift else None
                row += [rule.support, _span(rule.interval), _percent(rule.base_rate), lift]
            rows.append([*row, "exact" if rule.exact else _percent(rule.probability), _percent(rule.prior)])
        return Table("Rules", [*header, "P(model)", "P(prior)"], rows, self._about_rules(rules))

    def _about_rules(self, rules: Sequence[Rule]) -> str:
        if not rules:
            return "No two items have enough ratings and vary together. A lower minimum support may find some."
        note = "P(model) is the model's probability of the second item given the first, and P(prior) that without it."
        if rules[0].observed is not None:
            note = f"The first two shares are counted in the training data. {note}"
        total = pooled(list(rules))
        if total is None:
            return f"{note} No held-out rating has tested these rules."
        cases, confidence, base_rate = total
        if not self.model.task.predicts_values:
            note += " A case is a user who has the first item, and lacked the second in training."
        proven = sum(rule.sure_lift > 1 for rule in rules)
        return (
            f"{note} The cases and the confidence are from held-out ratings. For {proven} of "
            f"{len(rules)} rules, the whole interval is above the base rate. Over all {cases:,} cases, the confidence "
            f"is {_span(wilson(confidence, cases))} against a base rate of {_percent(base_rate)}."
        )

    def because(self, why: Explanation) -> Table:
        """The result of ``explain`` in a few lines: the user's own items, and the tastes that set the user apart."""
        wording = self.model.task.wording
        rows = [[self._about_item(each), f"{each.contribution:+.3g}"] for each in why.because]
        if why.causes:
            rows = [[self._in_words(each, why), f"{each.contribution:+.3g}"] for each in why.causes]
        tastes: dict[str, tuple[str, Difference]] = {}
        for each in why.differences:
            if name := self._about_taste(each, why):
                tastes.setdefault(name.partition(_AS_IN)[0], (name, each))
        for name, each in list(tastes.values())[:_DIFFERENCES]:
            strength = _strength(each.mass, each.average_mass)
            rows.append([f"The user has a taste for {name} ({strength})", f"{each.contribution:+.3g}"])
        digits = wording.digits
        notes = [f"{wording.prediction}: {why.prediction:.{digits}f}. The average user gets {why.average:.{digits}f}."]
        if why.user_features:
            notes.append(f"The user has no history, and is taken to be like others with {_listed(why.user_features)}.")
        if why.item_features:
            notes.append(f"Nobody has the item yet, so it goes by its features: {_listed(why.item_features)}.")
        if abs(why.generosity) >= 0.005:
            way = "higher" if why.generosity > 0 else "lower"
            notes.append(f"The user rates all items of this quality {abs(why.generosity):.2f} {way}.")
        if why.because and why.differences and not why.causes:
            notes.append("Items and tastes are two views of the same gain, so they do not add up together.")
        if any(each.seconds_ago is not None for each in why.causes):
            notes.append("Times count back from the end of the training log.")
        if not rows:
            notes.append("Nothing speaks for it." if why.is_unsupported else "Nothing known of this user raises it.")
        notes += self._about_unknown(why)
        return Table(f"Why {self.name(why.item)} for user {why.user}", ("Because", "Adds"), rows, " ".join(notes))

    def _about_item(self, because: Because) -> str:
        common = f" (in common: {_listed(because.features)})" if because.features else ""
        return f"The user {self.model.task.wording.liked} {self.name(because.item)}{common}"

    def _about_taste(self, difference: Difference, why: Explanation) -> str:
        """A taste by the user's own items, or else by tags that the item has too. Others' items would say nothing."""
        true_of_it = self._naming.true_of(self._typical[difference.taste])
        tags = next((held for held in true_of_it if set(held) <= set(self._naming.tags.get(why.item, ()))), ())
        examples = [item for item in difference.items if set(tags) <= set(self._naming.tags.get(item, ()))]
        own = "; ".join(map(self.name, examples))
        if tags:
            return " and ".join(tags) + (own and _AS_IN + own)
        if why.user_features:
            return f"items like {'; '.join(map(self.name, self._typical[difference.taste][:2]))}"
        return own and f"items like their {own}"

    def _in_words(self, cause: Cause, why: Explanation) -> str:
        if cause.kind == "features":
            closest = next((each for each in why.because if each.features), None)
            example = "" if closest is None else f", such as {self.name(closest.item)} ({_listed(closest.features)})"
            return f"It resembles items that suit the user{example}"
        when = "before" if cause.seconds_ago is None else _ago(cause.seconds_ago)
        other = f"{self.name(cause.item or '')}, which the user chose {when}"
        return {
            "again": f"The user chose this {when}",
            "follows": f"It often follows {other}",
            "with": f"It often goes with {other}",
            "trending": "It is trending",
            "popular": "It is popular",
        }[cause.kind]

    def reasons(self, why: Explanation) -> Table:
        """The result of ``explain`` as an exact sum."""
        typical = self._typical_items()
        digits = self.model.task.wording.digits
        rows: list[list[Any]] = []
        for each in why.reasons:
            if each.item is None or each.contribution > 0:
                label = typical.get(each.taste, "A niche") if each.item is None else f"That of {self.name(each.item)}"
                rows.append(
                    [each.taste, _percent(each.mass), _percent(each.share), f"{each.contribution:.{digits}f}", label]
                )
        rows.append(["Base", "", "", f"{why.base:.{digits}f}", ""])
        rows.append(["Prediction", "", "", f"{why.prediction:.{digits}f}", ""])
        header = self.unit, "User's mass", "Item's share", "Adds", "Typical items"
        title = f"The exact sum for {self.name(why.item)} and user {why.user}"
        return Table(title, header, rows, " ".join(self._about_unknown(why)))

    def _typical_items(self) -> dict[int, str]:
        return {
            k: "; ".join(map(self.name, items[:3])) or "nothing in particular" for k, items in self._typical.items()
        }

    def _about_unknown(self, why: Explanation) -> list[str]:
        unknown = [side for side, known in (("user", why.known_user), ("item", why.known_item)) if not known]
        return [f"The {side} is unknown, and taken to be an average one." for side in unknown]

    def page(self, tables: Sequence[Table], rules: Sequence[Rule], min_support: int = 20) -> str:
        """One HTML file that needs no other: a search for items, a map of the tastes, a graph of rules, and ``tables``.

        An item's own rules need ``min_support`` ratings of both items.
        """
        model, parts = self.model, resources.files("kmtorch.reports") / "page"
        own_tastes = " Besides these shared tastes, each item has its own, for the users who have chosen it."
        verb = model.task.wording.likes
        return Template((parts / "report.html").read_text("utf-8")).substitute(
            style=(parts / "report.css").read_text("utf-8"),
            script=(parts / "report.js").read_text("utf-8"),
            sizes=f"{len(model.user_ids):,} users, {len(model.item_ids):,} items, {model.item_factors.shape[1]} tastes",
            arrow=f"who {verb} the first item {self._rule_word} {verb} the second.",
            own_tastes=own_tastes if view_of(model).has_item_tastes else "",
            data=packed(model, self.name, self._themes, self._naming.tags, rules, min_support),
            tables="\n".join(map(_on_page, tables)),
        )

    @cached_property
    def _typical(self) -> dict[int, list[str]]:
        return {taste.index: taste.likes for taste in describe_tastes(self.model, NAMING_ITEMS)}

    @cached_property
    def _naming(self) -> Naming:
        return Naming(self.model, self.titles, self.tags)

    @cached_property
    def _themes(self) -> list[Theme]:
        return describe_themes(self.model, titles=self.titles, tags=self._naming.tags)


def _on_page(table: Table) -> str:
    if len(table.rows) <= _LONGEST_OPEN_TABLE:
        return table.html()
    return f"<details><summary>{html.escape(table.title)}, as a table</summary>{table.html()}</details>"
