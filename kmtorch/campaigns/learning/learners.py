"""Making a campaign's methods ready for a point: learning priors, training modules, and calling ``fit``."""

import inspect
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from kmtorch.campaigns.learning.networks import train_network
from kmtorch.campaigns.learning.weights import afresh, load_weights, modules_of, save_weights, weights_digest
from kmtorch.campaigns.one_trial import PerTrial, seeded
from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.scenario import Method
from kmtorch.core.errors import InputError, naming
from kmtorch.core.randomness import derived_seed
from kmtorch.core.ranks import Ranks
from kmtorch.wireless.learned.examples import Examples
from kmtorch.wireless.learned.learner import Learner
from kmtorch.wireless.learned.prior import Prior

FOLDER = "learned"
# The built-in methods that learn a prior from the training draws, and the method that is then given it.
WITH_PRIOR = {"mixture": "mixture", "sample_lmmse": "sample_lmmse", "learned_auto": "auto"}


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    with seeded(derived_seed(seed)), torch.random.fork_rng():
        torch.manual_seed(seed)
        yield


def _fitter(target: Any) -> Any:
    """The target's ``fit``, also from inside ``per_trial``."""
    fit = getattr(target.function if isinstance(target, PerTrial) else target, "fit", None)
    return fit if callable(fit) else None


def _is_trainable(target: Any) -> bool:
    return isinstance(target, Module) and any(each.requires_grad for each in target.parameters())


def _learns_prior(method: Method) -> bool:
    return isinstance(method.target, str) and method.target in WITH_PRIOR and "prior" not in method.options


def _built(method: Method, seed: int, trains: bool) -> Method:
    """With the class of a learner made into one, from the options; and with a prior's file read."""
    target: Any = method.target
    options = dict(method.options)
    if inspect.isclass(target) and (issubclass(target, Module) or (trains and _fitter(target))):
        try:
            with _repeatable(seed):
                learner: Any = target(**options)
                return Method(learner)
        except TypeError as error:
            raise InputError(f"cannot build {target.__name__} from the options {options}: {error}") from error
    if trains and isinstance(target, PerTrial) and inspect.isclass(target.function) and _fitter(target):
        raise InputError("per_trial needs an instance of a class that has fit, and not the class.")
    if isinstance(target, str) and "prior" in options:
        prior = Prior.load(options["prior"]) if isinstance(options["prior"], str | Path) else options["prior"]
        return Method(WITH_PRIOR.get(target, target), options | {"prior": prior})
    return method


class Learners:
    """The plan's methods.

    Attributes:
        methods: By label, as they are before any training.
        learning: The labels of those that are made anew for each point.
    """

    def __init__(self, plan: Plan, folder: Path | None) -> None:
        self._plan = plan
        self._folder = None if folder is None else folder / FOLDER
        self.methods = {}
        for label, method in plan.methods.items():
            with naming(f"method {label}"):
                self.methods[label] = _built(method, plan.seed, trains=plan.training is not None)
        self.learning = [label for label, method in self.methods.items() if self._learns(label, method)]
        self._last_prior: tuple[Tensor, Prior] | None = None
        self._check_apart()

    def _check_apart(self) -> None:
        """Modules are trained in place, so the later of two that share weights would spoil the earlier."""
        owners: dict[Tensor, str] = {}
        for label in self.learning:
            target = self.methods[label].target
            for weight in target.parameters() if isinstance(target, Module) else ():
                if weight.requires_grad and owners.setdefault(weight, label) != label:
                    raise InputError(
                        f"the methods {owners[weight]} and {label} share weights, and each is trained. "
                        "Give each its own module, as by copy.deepcopy."
                    )

    def _learns(self, label: str, method: Method) -> bool:
        target = method.target
        if self._plan.training is not None:
            return bool(_learns_prior(method) or _fitter(target) or _is_trainable(target))
        if _learns_prior(method):
            raise InputError(f"the method {label} learns a prior. Set training, or give it the option prior.")
        if _fitter(target) or (isinstance(target, Module) and inspect.isclass(self._plan.methods[label].target)):
            warnings.warn(f"the method {label} is not trained, since the campaign has no training.", stacklevel=1)
        return False

    def fingerprints(self) -> dict[str, list[str]]:
        """Of the weights and priors that the user brought. A campaign is not resumed with others."""
        found = {}
        for label, method in self.methods.items():
            priors = [each.digest() for each in method.options.values() if isinstance(each, Prior)]
            if label not in self.learning and (own := priors + weights_digest(modules_of(method))):
                found[label] = own
        return found

    def with_own_fit(self) -> list[str]:
        """The labels of the learners with their own ``fit``. A resumed campaign may not get back all that it taught."""
        return [label for label in self.learning if _fitter(self.methods[label].target)]

    def ready(self, point: int, has_trials: bool, like: Tensor, ranks: Ranks) -> Mapping[str, Method]:
        """The methods for this ``point``, on the device and in the precision of ``like``."""
        methods = dict(self.methods)
        for label in self.learning:
            with naming(f"method {label}"), _repeatable(self._plan.seed):
                methods[label] = self._trained(label, point, has_trials, like, ranks)
        return methods

    def _case(self, point: int, like: Tensor) -> tuple[Any, Tensor | None]:
        """All training draws, and their groups."""
        split = self._plan.splits[point]
        places = torch.arange(split.count, device=like.device)
        case = split.trained_on.draw(split.streams(self._plan.seed, places, like.dtype))
        return case, split.trained_on.groups(split.streams(self._plan.seed, places, like.dtype))

    def _stored(self, name: str, point: int, has_trials: bool) -> Path | None:
        """Where what is learned for the point is kept."""
        if self._folder is None:
            return None
        path = self._folder / f"{name}-point{point}.safetensors"
        if has_trials and not path.exists():
            raise InputError(f"{path} is missing, and the trials so far were run with it. Start a new campaign.")
        return path

    def _trained(self, label: str, point: int, has_trials: bool, like: Tensor, ranks: Ranks) -> Method:
        method = self.methods[label]
        if isinstance(method.target, str):
            prior = self._prior(point, self._stored("prior", point, has_trials), like, ranks)
            return Method(WITH_PRIOR[method.target], {**method.options, "prior": prior})
        if isinstance(method.target, Module):
            name = f"{list(self.methods).index(label)}-{re.sub(r'[^A-Za-z0-9_]+', '_', label)[:40]}"
            self._network(label, point, self._stored(name, point, has_trials), like, ranks)
            return method
        with torch.enable_grad():
            fitted = _fitter(method.target)(self._case(point, like)[0])
        is_new_method = callable(fitted) and not isinstance(method.target, PerTrial)
        return Method(fitted, method.options) if is_new_method else method

    def _prior(self, point: int, path: Path | None, like: Tensor, ranks: Ranks) -> Prior:
        if path is not None and all(ranks.all_gather_object(path.exists())):
            return Prior.load(path)
        case, groups = self._case(point, like)
        channels = getattr(case[0] if isinstance(case, list) else case, "channel", None)
        if channels is None:
            raise InputError(f"{type(self._plan.scenario).__name__} has no channels to learn a prior from.")
        if self._last_prior is None or not torch.equal(self._last_prior[0], channels):
            examples = Examples(
                channels, self._plan.seed, groups if groups is not None and len(groups.unique()) > 1 else None
            )
            examples.device, examples.ranks = like.device, ranks
            self._last_prior = channels, Learner(examples, None, self._plan.seed).run()
        if path is not None and ranks.index == 0:
            self._last_prior[1].save(path)
        return self._last_prior[1]

    def _network(self, label: str, point: int, path: Path | None, like: Tensor, ranks: Ranks) -> None:
        """The first rank trains it from its first weights, or reads it, and hands it to the others."""
        method, training = self.methods[label], self._plan.training
        network = method.target
        assert isinstance(network, Module) and training is not None
        with afresh(network), ranks.sharing_errors():
            (network.double() if like.dtype == torch.float64 else network.float()).to(like.device)
            if ranks.index == 0 and path is not None and path.exists():
                load_weights(network, path)
            elif ranks.index == 0:
                if fit := _fitter(network):
                    with torch.enable_grad():
                        fit(self._case(point, like)[0])
                else:
                    curves = None if path is None else path.with_suffix("")
                    train_network(method, self._plan.splits[point], training, self._plan.seed, like, curves)
                if path is not None:
                    save_weights(network, path)
        if ranks.size > 1:
            for tensor in network.state_dict().values():
                torch.distributed.broadcast(tensor, 0)
