"""The reasons that the sequential model gives for a prediction."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Cause:
    """One reason that has to do with time. An ``Explanation`` of the sequential model lists them as ``causes``.

    Attributes:
        kind: ``"again"``: the user has chosen this item before. ``"follows"``: it often comes after the user's
            ``item``. ``"with"``: it is often chosen with that item. ``"trending"``: many have chosen it lately.
            ``"popular"``: many have chosen it, though no more of late. ``"features"``: its features resemble those of
            the items that suit the user.
        contribution: What it adds to the score.
        item: The user's own item, if the reason has one.
        seconds_ago: From when the user last chose that item to the end of the training log. None without dates.

    Example:
        >>> import kmtorch
        >>> from kmtorch.kolmogorov import explain
        >>> log = [(user, item) for user in "abcd" for item in ("tent", "pegs", "stove")] + [("e", "tent")]
        >>> causes = explain(kmtorch.fit(log, model="sequential"), "e", "pegs").causes
        >>> ("follows", "tent") in [(cause.kind, cause.item) for cause in causes]
        True
    """

    kind: str
    contribution: float
    item: str | None = None
    seconds_ago: float | None = None
