"""The picture of a site's Kolmogorov model."""

from pathlib import Path

from kmtorch.io.files import PathLike
from kmtorch.reports.figures import figure, save
from kmtorch.wireless.alignment.site import SiteModel

_RULE = 0.8


def plot_site(site: SiteModel, stem: PathLike) -> None:
    """Draw a site's states, and which beams imply which.

    Args:
        site: What ``kmtorch.wireless.learn_site`` gave.
        stem: The files to write, without their suffixes .png and .pdf.

    Example:
        >>> from pathlib import Path
        >>> from kmtorch.reports import plot_site
        >>> from kmtorch.wireless import learn_site
        >>> plot_site(learn_site([[9.0, 9.0, 1.0], [1.0, 9.0, 1.0], [1.0, 1.0, 9.0]]), "site")
        >>> Path("site.png").exists()
        True
    """
    shades = {"cmap": "Blues", "vmin": 0, "vmax": 1, "aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    with figure(2) as (canvas, (states, rules)):
        image = states.imshow(site.goodness.numpy(force=True), **shades)
        states.set(title="Each beam's chance of being good", xlabel="Beam", ylabel="Propagation state")
        conditionals = site.conditionals().cpu()
        rules.imshow(conditionals.numpy(force=True), **shades)
        antecedents, consequents = (conditionals >= _RULE).fill_diagonal_(False).nonzero().T
        rules.plot(consequents, antecedents, ".", color="#d55e00", markersize=3)
        rules.set_title(f"Dots mark the rules that hold {_RULE:.0%} of the time")
        rules.set(xlabel="Then so is this beam", ylabel="If this beam is good")
        for panel in (states, rules):
            panel.grid(False)
        canvas.colorbar(image, ax=rules, label="Probability")
        save(canvas, Path(stem))
