"""A model in words: its tastes, its rules and the reasons for a prediction, as tables or as one HTML page."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kmtorch.kolmogorov.explanations import Explanation
from kmtorch.kolmogorov.model import KolmogorovModel
from kmtorch.kolmogorov.relations import influence
from kmtorch.kolmogorov.rules import Rule, pooled
from kmtorch.kolmogorov.taste_profiles import describe_tastes
from kmtorch.reports.tables import Table

_CSS = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% } img { max-width: 100% } p { color: #4a5666; max-width: 52rem }
th, td { text-align: left; vertical-align: top; padding: .4rem .6rem; border-bottom: 1px solid #dde2e8 }
td { overflow-wrap: break-word; max-width: 28rem } th { background: #f1f4f7; position: sticky; top: 0 }
"""


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


@dataclass(frozen=True)
class Narrator:
    """Writes about a model: ``tastes``, ``rules`` and ``reasons`` each give a ``Table``, and ``page`` joins them.

    Attributes:
        model: A Kolmogorov model.
        titles: What to call items, by id.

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

    @property
    def unit(self) -> str:
        return "Event" if self.model.levels == 1 else "Taste"

    def name(self, item: str) -> str:
        """The item's title, or else its id."""
        return self.titles.get(item) or item

    def tastes(self, items_each: int = 6, limit: int | None = None) -> Table:
        """The heaviest ``limit`` tastes, or all, with ``items_each`` likes and dislikes."""
        tastes = describe_tastes(self.model, items_each)
        rows = [
            [
                t.index,
                _percent(t.mass),
                _percent(t.breadth),
                ["Nearly everything"] if t.breadth > 0.97 else [*map(self.name, t.likes)],
                ["Nearly everything"] if t.breadth < 0.03 else [*map(self.name, t.dislikes)],
            ]
            for t in tastes[:limit]
        ]
        note = "Mass is the probability for the average user. Breadth is the chance of liking an item."
        note += f" A taste is {self.model.levels} nested events." * (self.model.levels > 1)
        note += f" These are the heaviest {len(rows)} of {len(tastes)}." * (len(rows) < len(tastes))
        return Table(
            f"{self.unit}s", (self.unit, "Mass", "Breadth", "Typically likes", "Typically dislikes"), rows, note
        )

    def rules(self, rules: Sequence[Rule]) -> Table:
        """The rules, with their held-out figures if they have been judged."""
        judged = any(rule.support is not None for rule in rules)
        header = ["Who likes", "also likes", "P(model)", "P(prior)", "Support", "Confidence", "Base rate", "Lift"]
        rows = [
            [
                *(self.name(rule.antecedent), self.name(rule.consequent)),
                *("exact" if rule.exact else _percent(rule.probability), _percent(rule.prior), rule.support),
                *(
                    _percent(rule.confidence),
                    _percent(rule.base_rate),
                    None if rule.lift is None else f"{rule.lift:.2f}",
                ),
            ][: 8 if judged else 4]
            for rule in rules
        ]
        note = "P(model) is the model's probability of the second item given the first, and P(prior) that without it."
        if not rules:
            note = "No two items have enough ratings and vary together. A lower minimum support may find some."
        elif total := pooled(list(rules)):
            note += (
                f" The other columns are from held-out ratings. Over all {total[0]:,} cases, the confidence is "
                f"{total[1]:.0%} against a base rate of {total[2]:.0%}."
            )
        else:
            note += " No held-out rating has tested these rules."
        return Table("Rules", header[: 8 if judged else 4], rows, note)

    def reasons(self, why: Explanation) -> Table:
        """The result of ``explain``."""
        typical = {taste.index: taste.likes for taste in describe_tastes(self.model, 2)}
        rows = [
            [
                r.taste,
                _percent(r.mass),
                _percent(r.share),
                f"{r.contribution:.3f}",
                "; ".join(map(self.name, typical[r.taste])),
            ]
            for r in why.reasons
        ]
        rows += [["Base", "", "", f"{why.base:.3f}", ""], ["Prediction", "", "", f"{why.prediction:.3f}", ""]]
        unknown = [side for side, known in (("user", why.known_user), ("item", why.known_item)) if not known]
        note = " ".join(f"The {side} is unknown, and taken to be an average one." for side in unknown)
        header = self.unit, "User's mass", "Item's share", "Adds", "Typical items"
        return Table(f"Why {self.name(why.item)} for user {why.user}", header, rows, note)

    def page(self, tables: Sequence[Table], rules: Sequence[Rule]) -> str:
        """One HTML file that needs no other."""
        from kmtorch.reports.figures import data_uri, figure

        tested = [rule for rule in rules if rule.support]
        with figure(3 if tested else 2) as (canvas, axes):
            masses = self.model.user_factors.mean(0).cpu()
            axes[0].bar(range(len(masses)), masses, color="#0072b2")
            axes[0].set(xlabel=self.unit, ylabel="Probability for the average user")
            axes[1].plot(influence(self.model).sort(descending=True).values.cpu(), color="#0072b2")
            axes[1].set(xlabel="Items, the most implied first", ylabel="Influence: share of items that imply it")
            if tested:
                points = [[getattr(rule, name) for rule in tested] for name in ("base_rate", "confidence", "support")]
                axes[2].scatter(*points[:2], [10 + 90 * n / max(points[2]) for n in points[2]], "#d55e00", alpha=0.6)
                axes[2].plot([0, 1], [0, 1], color="#888888", linewidth=1)
                axes[2].set(xlabel="Base rate of the second item", ylabel="Held-out confidence of the rule")
            picture = data_uri(canvas)
        return "\n".join(
            [
                '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width">',
                f"<title>Kolmogorov model</title>\n<style>{_CSS}</style>",
                f"<h1>Kolmogorov model</h1>\n<p>{html.escape(self.model.summary.removeprefix('km, '))}. A user is a "
                "probability for each event, and an item is a set of events. "
                "A prediction is the probability of that set.</p>",
                f'<img src="{picture}" alt="The mass of each taste, the influence of items, and how the rules fare">',
                *(table.html() for table in tables),
                "</html>\n",
            ]
        )
