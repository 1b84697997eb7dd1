"""``kmtorch.wireless.learn_prior``: the rounds of its learner, as the epochs of a Lightning trainer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor

from kmtorch.core.checks import check_integer
from kmtorch.core.errors import InputError
from kmtorch.io.files import PathLike
from kmtorch.runtime.interruption import Interruption
from kmtorch.runtime.launch import is_first_rank
from kmtorch.runtime.progress import RunBar
from kmtorch.runtime.run_folder import LEFTOVERS, check_folder, run_files
from kmtorch.runtime.trainer import SafeCheckpoints, build_trainer, quiet, ranks_of, tensorboard
from kmtorch.wireless.learned.examples import Examples
from kmtorch.wireless.learned.learner import Learner
from kmtorch.wireless.learned.prior import FILE_NAME, Prior
from kmtorch.wireless.pilots import estimate_from_pilots

_CHECKPOINT = "checkpoints/prior.ckpt"
_CHECKPOINT_VERSION = 1
_RUN = (FILE_NAME, _CHECKPOINT, "events.out.tfevents.*")


class PriorModule(lightning.LightningModule):
    """An epoch is one round. Each rank takes its share of the channels, and all hold the whole mixture."""

    def __init__(self, learner: Learner, identity: dict[str, Any]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.learner = learner
        self.identity = identity
        self._done = 0

    def progress(self) -> tuple[int, int, str]:
        return self._done, self.learner.rounds, "rounds"

    def configure_optimizers(self) -> None:
        """EM needs none."""

    def train_dataloader(self) -> list[int]:
        return [0]

    def on_fit_start(self) -> None:
        self.learner.examples.device = self.device
        self.learner.examples.ranks = ranks_of(self.trainer)
        self.learner.restore(self.learner.state())

    def training_step(self, batch: int, batch_idx: int) -> None:
        with torch.no_grad():
            figures = self.learner.step(self.current_epoch)
        self._done = self.current_epoch + 1
        self.optimizers().step()  # type: ignore[union-attr]  # It only counts the step, as checkpoints need.
        if self.logger is not None:
            self.logger.log_metrics(figures, self._done)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"identity": self.identity, "done": self._done, "learner": self.learner.state()}
        checkpoint["kmtorch"] = {"prior": _CHECKPOINT_VERSION, **state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._done = checkpoint["kmtorch"]["done"]
        self.learner.restore(checkpoint["kmtorch"]["learner"])


def learn_prior(
    channels: Any = None,
    *,
    pilots: Any = None,
    components: int | None = None,
    groups: Any = None,
    seed: int = 0,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    trainer: Mapping[str, Any] | None = None,
) -> Prior:
    """Learn a site's channels as a Gaussian mixture, for the argument ``prior`` of the estimators.

    It tries single Gaussians and mixtures of growing size, and keeps the one that best explains a held-out fifth.

    Args:
        channels: (B, Nr, Nt) or (B, Nr, Nt, subcarriers), at any scale. It takes 8 channels or more.
        pilots: In their place, what was heard of them: the arguments of ``estimate_from_pilots``, as a tuple
            (precoders, combiners, samples, noise_var) or as a dict. A list of those may each have other beams.
        components: Their number, if it is not to be chosen.
        groups: A label (B,) that related channels share, such as their user. A group is held out as a whole.
        seed: Decides which channels are held out, and where the components start.
        out: A folder for prior.safetensors, a checkpoint and TensorBoard events. Without it, nothing is written.
        resume: Go on with the run in ``out``.
        overwrite: Replace the run in ``out``.
        progress: Show a progress bar.
        trainer: Keywords of Lightning's ``Trainer``, such as ``accelerator`` and ``devices``.

    Returns:
        The ``Prior``.

    Example:
        >>> import torch
        >>> from kmtorch.wireless import Streams, draw_channels, estimate_channel, learn_prior
        >>> history, H = draw_channels("cdl_c", Streams(0, torch.arange(210)), 4, 8).split([200, 10])
        >>> prior = learn_prior(history)
        >>> half = Streams(1, torch.arange(10)).uniform(4, 8) < 0.5
        >>> errors = [(estimate_channel(H, half, 0.01, prior=each).channel - H).norm() for each in (prior, None)]
        >>> bool(errors[0] < errors[1])
        True
    """
    check_integer("seed", seed)
    seed = int(seed)  # A checkpoint cannot hold NumPy's integers.
    if (channels is None) == (pilots is None):
        raise InputError("give either channels or pilots.")
    folder = None if out is None else Path(out)
    if folder is not None:
        check_folder(folder, _RUN, resume, overwrite)
    elif resume:
        raise InputError("resume needs out, the folder of the run.")
    examples = Examples(_estimates(pilots) if channels is None else channels, seed, groups)
    learner = Learner(examples, components, seed)
    identity = {"channels": examples.digest(), "components": components and int(components), "seed": seed}
    module = PriorModule(learner, identity)
    options = {"enable_progress_bar": progress, **(trainer or {}), "max_epochs": module.learner.rounds}
    is_writer = _run(module, options, folder, resume)
    prior = module.learner.prior()
    if folder is not None and is_writer:
        prior.save(folder / FILE_NAME)
    return prior


def _estimates(pilots: Any) -> Tensor:
    """The general estimator fills in what the beams miss, by the arrays' structure. The mixture evens out its noise."""
    found = []
    for each in pilots if isinstance(pilots, list) else [pilots]:
        if not (isinstance(each, Mapping) or (isinstance(each, tuple) and 3 <= len(each) <= 4)):
            raise InputError("pilots must be a tuple (precoders, combiners, samples, noise_var), or a list of them.")
        found.append(estimate_from_pilots(**each) if isinstance(each, Mapping) else estimate_from_pilots(*each))
    if len({each.channel.shape[1:] for each in found}) != 1:
        raise InputError("all pilots must be of channels of one shape.")
    return torch.cat([each.channel for each in found])


def _run(module: PriorModule, options: dict[str, Any], folder: Path | None, resume: bool) -> bool:
    """Returns whether this rank writes the files."""
    checkpoint = None if folder is None else folder / _CHECKPOINT
    start = checkpoint if resume and checkpoint is not None and checkpoint.exists() else None
    if start is not None:
        _check_checkpoint(start, module.identity)
    interruption = Interruption()
    callbacks: list[Callback] = [interruption, *([RunBar("Learning")] if options["enable_progress_bar"] else [])]
    with quiet(), interruption.reported(saved=False):
        logger = False if folder is None else tensorboard(folder)
        trainer = build_trainer({"logger": logger, **options}, callbacks, checkpoint)
        if folder is not None and is_first_rank():
            for stale in run_files(folder, LEFTOVERS if resume else (*LEFTOVERS, *_RUN[1:])):
                stale.unlink()
        trainer.fit(module, ckpt_path=start)
    return trainer.is_global_zero


def _check_checkpoint(path: Path, identity: dict[str, Any]) -> None:
    stored = SafeCheckpoints().load_checkpoint(path)["kmtorch"]
    if not isinstance(stored, dict) or stored.get("prior") != _CHECKPOINT_VERSION:
        raise InputError(f"{path} is not a checkpoint of a prior that this kmtorch can read.")
    for name, value in identity.items():
        if stored["identity"][name] != value:
            raise InputError(f"{path} was learned with another value of {name}, so it cannot be resumed.")
