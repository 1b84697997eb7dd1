"""``kmtorch learn``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from kmtorch.campaigns.scenario import Part
from kmtorch.campaigns.scenarios import Alignment, Pilots
from kmtorch.cli.arguments import method_options
from kmtorch.cli.main import say
from kmtorch.core.errors import InputError, unknown
from kmtorch.core.streams import Streams
from kmtorch.io.array_files import SUFFIXES, read_arrays
from kmtorch.reports.site_figure import plot_site
from kmtorch.reports.tables import Table
from kmtorch.runtime.launch import is_first_rank
from kmtorch.runtime.run_folder import tensorboard_advice
from kmtorch.training.priors import learn_prior
from kmtorch.wireless import learn_site
from kmtorch.wireless.files.measurements import Job, has_pilots, pilots_of
from kmtorch.wireless.learned.prior import FILE_NAME

_READING = ("n_rx", "n_tx", "subcarriers", "bandwidth", "channel_axes", "channel_variable", "carrier", "element_order")
_PIECE = 2**22  # The entries that are drawn at once.


def run(arguments: Namespace) -> None:
    if arguments.subject is None:
        raise InputError("name the file of channels or pilots.")
    source, settings = Path(arguments.subject), method_options(arguments)
    folder = arguments.out or source.with_name(f"{source.stem}_prior")
    trainer = {key.removeprefix("trainer."): settings.pop(key) for key in list(settings) if key.startswith("trainer.")}
    flags = {name: getattr(arguments, name) for name in ("seed", "resume", "overwrite")}
    components = settings.pop("components", None)
    examples: dict[str, Any]
    if "n_rx" not in settings and source.suffix.lower() in SUFFIXES and has_pilots(file := read_arrays(source)):
        pilots = pilots_of(Job(file, "auto", settings, arguments.batch_axis, arguments.seed))
        file.warn_of_unused()
        say(f"Estimating {len(pilots['samples']):,} channels from their pilots.")
        examples, tx = {"pilots": pilots}, pilots["tx_shape"]
    else:
        examples, tx = _channels(source, settings, arguments.seed)

    prior = learn_prior(**examples, components=components, out=folder, progress=True, trainer=trainer, **flags)
    if not is_first_rank():
        return
    plot_site(learn_site(prior, tx_shape=tx), folder / "site")
    about = prior.learned_from
    rows = [[name, score, "chosen" * (name == about["structure"])] for name, score in about["scores"].items()]
    title = "Held-out log-likelihood of an entry, above that of independent entries"
    Table(title, ["Structure", "Nats", ""], rows).show()
    say(f"Wrote {folder / FILE_NAME}, from {about['channels']:,} channels, and site.png.")
    say(tensorboard_advice(folder))


def _channels(source: Path, settings: dict[str, Any], seed: int) -> tuple[dict[str, Any], Any]:
    """All of the file's, as a campaign would train on them; and the transmit array."""
    for name in settings:
        if name not in _READING:
            raise unknown("setting", name, (*_READING, "components"))
    if not {"n_rx", "n_tx"} <= set(settings):
        raise InputError(f"give the arrays of the channels in {source}, as in n_rx=4 n_tx=16.")
    scenario: Any
    if settings.get("subcarriers", 1) != 1:
        scenario = Pilots(channel_file=str(source), pilots=1, **settings)
    else:  # Each of a file's subcarriers is then a channel.
        narrow = {name: value for name, value in settings.items() if name not in ("subcarriers", "bandwidth")}
        scenario = Alignment(channel_file=str(source), **narrow)
    say(scenario.origin().description)
    scenario = scenario.within(Part(torch.arange(scenario.links())))
    ids = torch.arange(scenario.draws())
    entries = scenario.rx.size * scenario.tx.size * settings.get("subcarriers", 1)
    channels = [scenario.draw(Streams(seed, piece)).channel for piece in ids.split(max(_PIECE // entries, 1))]
    groups = scenario.groups(Streams(seed, ids))
    return {"channels": torch.cat(channels), "groups": groups if len(groups.unique()) > 1 else None}, scenario.tx
