"""How a campaign's figures and tables look, and what they call its methods."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from kmtorch.core.checks import check_number, choose
from kmtorch.core.errors import InputError, unknown

FORMATS = ("png", "pdf", "svg", "eps")

# The built-in methods and the presets' labels, where a capital and spaces are not enough.
_NAMES = {
    "2ace": "2ACE",
    "auto": "kmtorch auto",
    "beam_omp": "OMP, the paper's training",
    "best_sounded": "Best sounded pair",
    "fixed_mu": "Fixed penalty",
    "gcg_alt": "GCG-Alt",
    "km": "KM",
    "km_dmo": "KM, DMO",
    "km_dual_gd": "KM, dual descent",
    "km_posterior": "KM posterior",
    "km_sdr": "KM, SDR",
    "lmmse": "LMMSE",
    "lpa_sd": "LPA-SD",
    "multi_phaselift": "Multi-resolution PhaseLift",
    "multi_resolution": "Multi-resolution",
    "nnm": "NNM",
    "nuclear": "Nuclear norm",
    "omp": "OMP",
    "phaselift": "PhaseLift",
    "plgamp": "PL-GAMP",
    "plomp": "PL-OMP",
    "sdr": "SDR",
    "self_calibrating": "Self-calibrating",
    "sla": "SLA",
    "sla_ladmm": "SLA, linearised ADMM",
    "sla_mp": "SLA, mirror-prox",
    "somp": "Simultaneous OMP",
    "two_stage": "Two-stage",
}
_PLAIN_NAMES = """beam_sweep correlation exhaustive hierarchical least_squares neighbours one_candidate oracle
perfect_phase random random_start realign sector_sweep smoothed sparse subgradient uniform"""
_NAMES |= {label: label.replace("_", " ").capitalize() for label in _PLAIN_NAMES.split()}
_PARAMETERS = {
    "antennas": "Antennas N",
    "budget": "Beams sounded",
    "data_snr_db": "Data SNR (dB)",
    "interference_db": "Interference limit (dB)",
    "n_rx": "Receive antennas",
    "n_tx": "Transmit antennas",
    "phase_error": "Phase error (degrees)",
    "pnr_db": "Pilot-to-noise ratio (dB)",
    "snr_db": "SNR (dB)",
    "steps": "Training steps per antenna",
    "users": "Users K",
}


def parameter_name(key: str) -> str:
    """What to call a scenario's parameter."""
    return _PARAMETERS.get(key, key.replace("_", " ").capitalize())


@dataclass(frozen=True)
class FigureStyle:
    """The keywords of ``plot_campaign``, which describes them."""

    width: float | None = None
    height: float | None = None
    font: str = "sans-serif"
    font_size: float = 9
    legend: str = "right"
    dpi: int = 150
    formats: tuple[str, ...] = ("png", "pdf")
    x_label: str | None = None
    y_labels: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, keys: Mapping[str, Any], methods: Iterable[str]) -> "FigureStyle":
        """The ``preset`` among the ``keys``, changed by the others that are not None."""
        given = {name: value for name, value in keys.items() if value is not None}
        preset = choose("figure preset", given.pop("preset", "screen"), PRESETS)
        valid = [each.name for each in fields(cls)]
        for name in given:
            if name not in valid:
                raise unknown("figure key", name, ["preset", *valid])
        if "formats" in given:
            given["formats"] = (given["formats"],) if isinstance(given["formats"], str) else tuple(given["formats"])
        style = replace(preset, **given)
        known = list(dict.fromkeys([*methods, *(label.partition(" ")[0] for label in methods)]))
        for label in style.labels:
            if label not in known:
                raise unknown("method in labels", label, known)
        return style

    def __post_init__(self) -> None:
        for name in ("width", "height"):
            if getattr(self, name) is not None:
                check_number(f"{name}, in inches,", getattr(self, name), 1, 30)
        check_number("font_size", self.font_size, 4, 40)
        check_number("dpi", self.dpi, 30, 1200)
        choose("legend", self.legend, dict.fromkeys(("right", "top")))
        for suffix in self.formats:
            choose("format", suffix, dict.fromkeys(FORMATS))
        for name in ("labels", "y_labels"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must map names to texts, as in {name}.NAME=TEXT.")

    def name_of(self, label: str) -> str:
        """What to call a method. A variant such as ``km dim=4`` keeps its options, and a user's own label its text."""
        if label in self.labels:
            return str(self.labels[label])
        method, _, options = label.partition(" ")
        name = self.labels.get(method, _NAMES.get(method))
        if name is None or (options and "=" not in options):
            return label
        return f"{name}, {options.replace('_', ' ').replace('=', ' = ')}" if options else str(name)


PRESETS = {
    "screen": FigureStyle(),
    # One column of an IEEE paper is 3.5 inches wide.
    "ieee": FigureStyle(width=3.5, font="serif", font_size=8, legend="top", dpi=600),
}
