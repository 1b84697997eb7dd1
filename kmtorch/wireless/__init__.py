"""Beam alignment, channel estimation and multicast beamforming, for a batch of B channels at once.

A received sample is w^H H f, for a channel H (Nr, Nt) whose entries have unit mean power.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kmtorch.core.streams import Streams
from kmtorch.wireless.alignment import AlignmentResult, SimulatedSound, align_beams, track_beams
from kmtorch.wireless.alignment.replay import select_beam
from kmtorch.wireless.alignment.site import SiteModel, learn_site
from kmtorch.wireless.arrays import Array
from kmtorch.wireless.arrays.angles import music_profile, peak_angles
from kmtorch.wireless.arrays.beams import beam_gain, svd_beams
from kmtorch.wireless.channels import draw_channels
from kmtorch.wireless.completion import CompletionResult, estimate_channel
from kmtorch.wireless.files.antenna_files import read_array
from kmtorch.wireless.learned.prior import Prior
from kmtorch.wireless.multicast import MulticastResult, design_beamformer
from kmtorch.wireless.phase_retrieval import RecoveryResult, recover_channel
from kmtorch.wireless.phase_retrieval.resolution import random_beams, recover_at_resolution
from kmtorch.wireless.phase_retrieval.tracker import ChannelTracker
from kmtorch.wireless.pilots import PilotResult, estimate_from_pilots

if TYPE_CHECKING:
    from kmtorch.training.priors import learn_prior

__all__ = [
    "AlignmentResult",
    "Array",
    "ChannelTracker",
    "CompletionResult",
    "MulticastResult",
    "PilotResult",
    "Prior",
    "RecoveryResult",
    "SimulatedSound",
    "SiteModel",
    "Streams",
    "align_beams",
    "beam_gain",
    "design_beamformer",
    "draw_channels",
    "estimate_channel",
    "estimate_from_pilots",
    "learn_prior",
    "learn_site",
    "music_profile",
    "peak_angles",
    "random_beams",
    "read_array",
    "recover_at_resolution",
    "recover_channel",
    "select_beam",
    "svd_beams",
    "track_beams",
]


def __getattr__(name: str) -> Any:
    """``learn_prior`` runs under Lightning, so it lives with the other training, and loads on first use."""
    if name == "learn_prior":
        return import_module("kmtorch.training.priors").learn_prior
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
