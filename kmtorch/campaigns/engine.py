"""``kmtorch.simulate``, and the run that it shares with the command line."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Callback

from kmtorch.campaigns.batch import BatchRunner
from kmtorch.campaigns.goals import check_target_metric
from kmtorch.campaigns.learning.learners import Learners
from kmtorch.campaigns.module import CampaignModule
from kmtorch.campaigns.output import write_latex, write_split, write_tables
from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.provenance import announce_origins, record_release, reuse_note, update_groups
from kmtorch.campaigns.results import Results
from kmtorch.campaigns.scenario import Method, Scenario
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.campaigns.splits import Training
from kmtorch.campaigns.style import FigureStyle
from kmtorch.campaigns.trials import FILE_NAME, Trials
from kmtorch.core.checks import choose
from kmtorch.core.errors import InputError, unknown
from kmtorch.io.files import PathLike
from kmtorch.runtime.interruption import Interruption
from kmtorch.runtime.launch import is_first_rank
from kmtorch.runtime.progress import RunBar
from kmtorch.runtime.trainer import build_trainer, dtype_of, quiet, tensorboard


def simulate(
    scenario: str | Scenario,
    methods: Sequence[str] | Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    *,
    trials: int = 256,
    batch_size: int = 256,
    seed: int = 0,
    out: PathLike | None = None,
    resume: bool = False,
    confidence: float = 0.95,
    target_width: float | None = None,
    target_metric: str | None = None,
    progress: bool = False,
    trainer: dict[str, Any] | None = None,
    figure: Mapping[str, Any] | None = None,
    training: Any = None,
    **parameters: Any,
) -> Results:
    """Run a Monte-Carlo campaign: each method on the same random trials, at each point of a sweep.

    A trial's result depends on the seed and on its index alone, up to rounding. A trial fails if its method raises or
    a metric is not finite; it is then counted, left out of the means, and warned of.

    Args:
        scenario: An instance of ``kmtorch.campaigns.Scenario``, or the name of a built-in one. The class of each, in
            ``kmtorch.campaigns``, lists its parameters, metrics and methods.

            - ``alignment`` (``Alignment``): choose a pair of beams from received powers.
            - ``tracking`` (``Tracking``): the same, block after block, on a moving channel.
            - ``replay`` (``Replay``): choose a beam on measured sweeps.
            - ``completion`` (``Completion``): estimate a channel from some of its entries.
            - ``phase_retrieval`` (``PhaseRetrieval``): estimate a channel from signal strengths.
            - ``moving_channel`` (``MovingChannel``): the same, interval after interval.
            - ``pilots`` (``Pilots``): estimate a channel from complex samples through beams, on many subcarriers.
            - ``multicast`` (``Multicast``): design one beam for many users.
        methods: Names or functions; or labels mapped to a name, a function or a ``Method``, which carries options.
            By default the scenario's own. A function for one trial, in NumPy, goes in ``campaigns.per_trial``.
        sweep: Parameters of the scenario, each with its values. Every combination is a point.
        trials: The trials at each point, or with ``target_width`` the most.
        batch_size: The trials that a process solves at once.
        seed: Decides all the random numbers.
        out: A folder for the tables, figures and TensorBoard events. Without it, nothing is written.
        resume: Go on with the campaign in ``out``, or add trials to it.
        confidence: The level of the intervals.
        target_width: Stop a point early once the intervals of ``target_metric`` are this narrow.
        target_metric: By default the scenario's first.
        progress: Show a progress bar.
        trainer: Keywords of Lightning's ``Trainer``, such as ``accelerator``, or ``precision``, which is
            ``"32-true"`` or ``"64-true"``.
        figure: How to draw the figures: the keywords of ``kmtorch.campaigns.plot_campaign``.
        training: What methods may learn from before each point's trials: a share of the file's links, a number of
            channels to draw, a file of its own, or a ``kmtorch.campaigns.Training``. A method with ``fit(case)`` is
            given those draws, and a ``torch.nn.Module`` is trained on them.
        parameters: Parameters of a scenario that is given by name.

    Returns:
        The ``Results``: ``mean`` gives one figure, ``rows`` all means with their intervals, ``differences`` the
        paired comparisons, ``times`` the seconds per trial, and ``values`` single trials.

    Example:
        >>> import kmtorch
        >>> results = kmtorch.simulate("alignment", ["exhaustive"], {"snr_db": [0, 10]}, trials=32, n_tx=4, n_rx=4)
        >>> results.mean("exhaustive", "rate", snr_db=0) < results.mean("exhaustive", "rate", snr_db=10)
        True
    """
    if scenario == "completion" and isinstance(training, str) and not Path(training).suffix:
        parameters["training"], training = training, None  # That scenario has a parameter of this name.
    task = _scenario(scenario, parameters)
    folder = None if out is None else Path(out)
    if methods is None:
        methods = as_resumed(getattr(task, "methods", ()), folder if resume else None)
    table = _method_table(methods)
    swept = {name: _listed(values) for name, values in (sweep or {}).items()}
    plan = Plan(
        task, table, swept, trials, batch_size, seed, confidence, target_width, target_metric, Training.of(training)
    )
    if folder is not None and not resume and (folder / FILE_NAME).exists():
        raise InputError(f"{out} already holds a campaign. Choose another folder, or pass resume=True.")
    options = {"enable_progress_bar": progress, **(trainer or {})}
    results = run_campaign(plan, options, folder, resume, figure=figure)
    _warn_of_weaknesses(results)
    return results


def _warn_of_weaknesses(results: Results) -> None:
    """What the command line prints below its table."""
    for label, error in results.trials.errors.items():
        failed = sum(row["failed"] for row in results.times if row["method"] == label)
        message = f"the method {label} failed in {failed:,} of {results.trials.done.total():,} trials, first in {error}"
        warnings.warn(message, stacklevel=3)
    if note := reuse_note(results):
        warnings.warn(note, stacklevel=3)


def as_resumed(defaults: Sequence[str], resumed: Path | None) -> list[str]:
    """The default methods. A campaign in the folder ``resumed`` goes on without any that it did not have."""
    if resumed is None or not (resumed / FILE_NAME).exists():
        return list(defaults)
    had = {label.partition(" ")[0] for label, *_ in Trials.load(resumed / FILE_NAME).identity["methods"]}
    return [name for name in defaults if name in had] or list(defaults)


def _scenario(scenario: str | Scenario, parameters: Mapping[str, Any]) -> Scenario:
    if isinstance(scenario, str):
        return build_scenario(choose("scenario", scenario, SCENARIOS), parameters)
    if parameters:
        raise unknown("argument", next(iter(parameters)), ())
    return scenario


def _method_table(methods: Sequence[Any] | Mapping[str, Any]) -> dict[str, Method]:
    """The methods by label, from any of the forms that ``simulate`` takes."""
    if isinstance(methods, str):
        methods = [methods]
    labelled = methods if isinstance(methods, Mapping) else {_label(method): method for method in methods}
    if len(labelled) < len(methods):
        raise InputError("two methods have the same name. Give them labels, as in {'first': ..., 'second': ...}.")
    return {str(label): method if isinstance(method, Method) else Method(method) for label, method in labelled.items()}


def _label(method: Any) -> str:
    """The name of a method, of the target of a ``Method``, or of the function in a ``partial``."""
    inner = getattr(method, "target", getattr(method, "func", method))
    if isinstance(inner, str):
        return inner
    return getattr(inner, "__name__", type(inner).__name__)


def _listed(values: Any) -> list[Any]:
    """A swept parameter's values, from an array, any other iterable, or a single value."""
    if hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return list(values)


def build_scenario(kind: Any, parameters: Mapping[str, Any]) -> Scenario:
    """The scenario of the class ``kind`` with these ``parameters``."""
    if not (isinstance(kind, type) and issubclass(kind, Scenario) and hasattr(kind, "__dataclass_fields__")):
        raise InputError(f"{kind} is not a dataclass that derives from kmtorch.campaigns.Scenario.")
    for name in parameters:
        if name not in kind.__dataclass_fields__:
            valid = [field.name for field in fields(kind)]  # type: ignore[arg-type]
            raise unknown("parameter", name, valid)
    return kind(**parameters)


def run_campaign(
    plan: Plan,
    options: dict[str, Any],
    folder: Path | None,
    resume: bool,
    on_ready: Callable[[], None] = lambda: None,
    figure: Mapping[str, Any] | None = None,
) -> Results:
    """Carry out the ``plan`` on a trainer with these ``options``.

    ``on_ready`` is called once the plan has passed a dry run, before anything is written. ``figure`` has the keys
    of a ``FigureStyle``.
    """
    style = FigureStyle.of(figure or {}, plan.methods)
    if style.font not in ("serif", "sans-serif"):
        from kmtorch.reports.figures import checked_font

        checked_font(style.font)
    file = None if folder is None else folder / FILE_NAME
    interruption = Interruption()
    with quiet(), interruption.reported(saved=file is not None):
        trainer = _trainer(options, folder, interruption)
        learners = Learners(plan, folder)
        trials = Trials(plan.identity(trainer.precision))
        if weights := learners.fingerprints():
            trials.identity["weights"] = weights
        if resume and file is not None and file.exists():
            trials = _resumed(file, trials.identity, plan)
        announce_origins(plan, trials)
        _dry_run(plan, learners, trainer, trials.identity)
        record_release(trials, plan)
        for point in range(len(plan.points)):
            update_groups(plan, trials, point)
        metrics = {name: asdict(metric) for name, metric in plan.scenario.metrics.items()}
        trials.display = {"confidence": plan.confidence, "metrics": metrics, "figure": dict(figure or {})}
        if is_first_rank():
            on_ready()
            if folder is not None:
                write_split(plan, folder, is_new=not trials.done.total())
        trainer.predict(CampaignModule(plan, trials, file, interruption, learners), return_predictions=False)
    results = Results(trials, plan.confidence)
    if folder is not None and trainer.is_global_zero:
        from kmtorch.campaigns.plots import write_figures  # Matplotlib is slow to import.

        write_tables(results, folder)
        write_latex(results, plan.scenario.metrics, folder, style)
        write_figures(results, plan.scenario.metrics, folder, style)
        plan.scenarios[0].illustrate(plan.methods, folder)
    return results


def _trainer(options: dict[str, Any], folder: Path | None, interruption: Interruption) -> lightning.Trainer:
    callbacks: list[Callback] = [interruption]
    if options.get("enable_progress_bar"):
        callbacks.append(RunBar("Simulating"))
    logger = False if folder is None else tensorboard(folder)
    return build_trainer({"logger": logger, **options}, callbacks, None)


def _dry_run(plan: Plan, learners: Learners, trainer: lightning.Trainer, identity: dict[str, Any]) -> None:
    """One trial of each method finds a wrong option at once, and keeps the loading of kernels out of the times."""
    sample = Trials(identity)
    methods = {label: method for label, method in learners.methods.items() if label not in learners.learning}
    BatchRunner(plan, trainer.strategy.root_device, dtype_of(trainer), methods).run(0, range(1), sample)
    if not learners.learning:
        check_target_metric(plan, sample)


def _resumed(file: Path, identity: dict[str, Any], plan: Plan) -> Trials:
    """The trials in ``file``, if the plan continues them."""
    trials = Trials.load(file)
    # A parameter that the scenario has gained since then had its default.
    trials.identity["parameters"] = plan.defaults | trials.identity["parameters"]
    # The parameters come first, so that the error names the one that differs.
    _check_unchanged(file.parent, trials.identity["parameters"], identity["parameters"])
    _check_weights(file.parent, trials.identity.get("weights", {}), identity.get("weights", {}))
    stored = {name: value for name, value in trials.identity.items() if name != "weights"}
    _check_unchanged(file.parent, {"training": None} | stored, identity)
    most = max(trials.done.values(), default=0)
    if most > plan.trials:
        raise InputError(f"{file.parent} already has {most} trials, more than the {plan.trials} asked for.")
    return trials


def _check_weights(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    for label, weights in stored.items():
        if wanted.get(label) != weights:
            raise InputError(
                f"{folder} was run with other weights or another prior for {label}, so it cannot be resumed."
            )


def _check_unchanged(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    for name, value in stored.items():
        if value != wanted.get(name):
            change = f"{name} = {value}, not {wanted.get(name)}"
            raise InputError(f"{folder} was run with {change}, so it cannot be resumed.")
