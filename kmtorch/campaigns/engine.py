"""``kmtorch.simulate``, and the run that it shares with the command line."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback

from kmtorch.campaigns.batch import BatchRunner
from kmtorch.campaigns.module import CampaignModule
from kmtorch.campaigns.output import write_tables
from kmtorch.campaigns.plan import Plan
from kmtorch.campaigns.results import Results
from kmtorch.campaigns.scenario import Method, Scenario
from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.campaigns.trials import FILE_NAME, Trials
from kmtorch.core.checks import choose
from kmtorch.core.errors import InputError, unknown
from kmtorch.io.files import PathLike
from kmtorch.runtime.interruption import Interruption
from kmtorch.runtime.launch import is_first_rank
from kmtorch.runtime.progress import RunBar
from kmtorch.runtime.trainer import build_trainer, quiet, tensorboard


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
    **parameters: Any,
) -> Results:
    """Run a Monte-Carlo campaign. All methods and all points see the same random streams.

    Args:
        scenario: A built-in one by name, with any ``parameters`` of it; or an instance.
        methods: Names, or labels mapped to a name, a function or a ``Method``. By default the scenario's own.
        sweep: Parameters of the scenario, each with its values.
        out: A folder for the tables, figures and TensorBoard events. Without it, nothing is written.
        resume: Go on with the campaign in ``out``, or add trials to it.
        target_width: Stop a point early once the intervals of ``target_metric`` are this narrow.
        trainer: Keywords of Lightning's ``Trainer``, such as ``accelerator`` or ``precision``.
    """
    task = (
        build_scenario(choose("scenario", scenario, SCENARIOS), parameters) if isinstance(scenario, str) else scenario
    )
    if parameters and task is scenario:
        raise unknown("argument", next(iter(parameters)), ())
    chosen = getattr(task, "methods", ()) if methods is None else [methods] if isinstance(methods, str) else methods
    named = chosen if isinstance(chosen, Mapping) else {_label(method): method for method in chosen}
    if len(named) < len(chosen):
        raise InputError("two methods have the same name. Give them labels, as in {'first': ..., 'second': ...}.")
    table = {str(label): method if isinstance(method, Method) else Method(method) for label, method in named.items()}
    values = {name: _listed(options) for name, options in (sweep or {}).items()}
    plan = Plan(task, table, values, trials, batch_size, seed, confidence, target_width, target_metric)
    if out is not None and not resume and (Path(out) / FILE_NAME).exists():
        raise InputError(f"{out} already holds a campaign. Choose another folder, or pass resume=True.")
    return run_campaign(
        plan, {"enable_progress_bar": progress, **(trainer or {})}, None if out is None else Path(out), resume
    )


def _label(method: Any) -> str:
    inner = getattr(method, "target", getattr(method, "func", method))
    return inner if isinstance(inner, str) else getattr(inner, "__name__", type(inner).__name__)


def _listed(values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def build_scenario(kind: Any, parameters: Mapping[str, Any]) -> Scenario:
    if not (isinstance(kind, type) and issubclass(kind, Scenario) and hasattr(kind, "__dataclass_fields__")):
        raise InputError(f"{kind} is not a dataclass that derives from kmtorch.campaigns.Scenario.")
    for name in parameters:
        if name not in kind.__dataclass_fields__:
            raise unknown("parameter", name, vars(kind()))
    return kind(**parameters)


def run_campaign(
    plan: Plan, options: dict[str, Any], folder: Path | None, resume: bool, on_ready: Callable[[], None] = lambda: None
) -> Results:
    """``on_ready`` is called once the plan has passed a trial run, before anything is written."""
    file, interruption = None if folder is None else folder / FILE_NAME, Interruption()
    callbacks: list[Callback] = [interruption, *([RunBar("Simulating")] if options.get("enable_progress_bar") else [])]
    with quiet(), interruption.reported(saved=file is not None):
        trainer = build_trainer(
            {"logger": False if folder is None else tensorboard(folder), **options}, callbacks, None
        )
        trials = Trials(plan.identity(trainer.precision))
        if resume and file is not None and file.exists():
            trials = _resumed(file, trials.identity, plan)
        # One trial of each method finds a wrong option at once, and keeps the loading of kernels out of the times.
        dtype = torch.float64 if trainer.precision == "64-true" else torch.float32
        BatchRunner(plan, trainer.strategy.root_device, dtype).run(0, range(1), first := Trials(trials.identity))
        names = dict.fromkeys(name.split("[")[0] for label in plan.methods for name in Results(first).values(0, label))
        if names and plan.target_metric not in (None, *names):
            raise unknown("target_metric", plan.target_metric, names)
        if is_first_rank():
            on_ready()
        trainer.predict(CampaignModule(plan, trials, file, interruption), return_predictions=False)
    results = Results(trials, plan.confidence)
    if folder is not None and trainer.is_global_zero:
        from kmtorch.campaigns.plots import write_figures

        write_tables(results, folder)
        write_figures(results, plan.scenario.metrics, folder)
    return results


def _resumed(file: Path, identity: dict[str, Any], plan: Plan) -> Trials:
    trials = Trials.load(file)
    sections = (trials.identity["parameters"], identity["parameters"]), (trials.identity, identity)
    for name, before, now in ((k, old[k], new.get(k)) for old, new in sections for k in old if old[k] != new.get(k)):
        raise InputError(f"{file.parent} was run with {name} = {before}, not {now}, so it cannot be resumed.")
    if (most := max(trials.done.values(), default=0)) > plan.trials:
        raise InputError(f"{file.parent} already has {most} trials, more than the {plan.trials} asked for.")
    return trials
