"""The pictures that open the manual's pages. Give --out docs/images to redraw them."""

from argparse import Namespace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from common import data_file, fold_100k, run, save_small
from PIL import Image

import kmtorch
from kmtorch import campaigns, wireless
from kmtorch.reports import plot_site
from kmtorch.reports.figures import figure, save
from kmtorch.solvers import solve_bqp
from kmtorch.wireless import Streams
from kmtorch.wireless.files.sweep_files import read_passes

WIDEST = 900  # Pixels.
SHADES = {"cmap": "Blues", "aspect": "auto", "interpolation": "nearest"}


def shrink(options: Namespace, name: str) -> None:
    path = options.out / f"{name}.png"
    save_small(Image.open(path), path, WIDEST)
    path.with_suffix(".pdf").unlink(missing_ok=True)


def keep(options: Namespace, canvas: Any, name: str) -> None:
    canvas.set_figheight(2.7)
    save(canvas, options.out / name, ("png",))
    shrink(options, name)


def grids(
    options: Namespace, name: str, panels: dict[str, tuple[torch.Tensor, str, str]], scale: str, **limits: float
) -> None:
    """For each title: a matrix, what its columns are, and what its rows are. All share one ``scale`` of colours."""
    limits = {"vmin": 0, "vmax": max(float(matrix.max()) for matrix, _, _ in panels.values())} | limits
    with figure(len(panels)) as (canvas, axes):
        for axis, (title, (matrix, columns, rows)) in zip(axes, panels.items(), strict=True):
            shades = axis.imshow(matrix, **SHADES, **limits)
            axis.set(title=title, xlabel=columns, ylabel=rows)
            axis.locator_params(integer=True, nbins=6)
            axis.grid(False)
        canvas.colorbar(shades, ax=axes, label=scale, pad=0.02)
        keep(options, canvas, name)


def one(options: Namespace) -> Streams:
    return Streams(options.seed, torch.arange(1))


def ratings(options: Namespace) -> None:
    """Its first users and items; and a model of six events, which predicts them all."""
    train, test = fold_100k(options)
    parts = {}
    for title, part in (("Ratings to learn from", train), ("Ratings held out, to test on", test)):
        matrix = torch.zeros(944, 1683)
        matrix[tuple(torch.tensor(list(map(int, ids))) for ids in part.pairs())] = torch.tensor(part.values).float()
        parts[title] = matrix[1:41, 1:81], "Items", "Users"
    grids(options, "ratings", parts, "Stars (0 is not rated)")
    model = kmtorch.fit(train, 6, seed=options.seed)
    theta, psi = model.theta[:10], model.psi[:24]
    panels = {
        "theta: a probability for each event": (theta, "Events", "Users"),
        "psi: 1 if the item has the event": (psi.T, "Items", "Events"),
        "theta . psi: the chance of a like": (theta @ psi.T, "Items", "Users"),
    }
    grids(options, "model", panels, "Probability", vmax=1)


def lists(options: Namespace) -> None:
    train, test = fold_100k(options)
    scores = [kmtorch.evaluate(kmtorch.fit(train, model=name), test, k=10) for name in ("default", "ranking")]
    found = [scores[0]["precision@10"], scores[0]["popularity_precision@10"], scores[1]["precision@10"]]
    with figure(1, 6) as (canvas, (axis,)):
        axis.barh(["The model of stars", "The most popular", "model=ranking"], [10 * each for each in found])
        axis.set(xlabel="Of ten films listed, those held out and liked (ML-100K)")
        keep(options, canvas, "lists")


def solvers(options: Namespace) -> None:
    A = one(options).normal(12, 8)[0]
    S, v = A.T @ A, A.T @ A.sum(1) / 3
    corners = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 8)
    best = solve_bqp(S[None], v[None]).x[0]
    values = ((corners @ S) * corners).sum(1) - 2 * corners @ v
    place = (corners == best).all(1).nonzero()[0]
    with figure(1, 6) as (canvas, (axis,)):
        axis.plot(values, ".", markersize=3)
        axis.plot(place, values[place], "o", color="#d55e00")
        axis.set(xlabel="The 256 ways to set 8 bits", ylabel="x'Sx - 2v'x", title="The solver's answer is in orange")
        keep(options, canvas, "solvers")


def channels(options: Namespace) -> None:
    """The power that each pair of beams would receive."""
    powers = {}
    for name in ("off_grid", "multipath", "cdl_c"):
        H = wireless.draw_channels(name, one(options), 16, 16)[0]
        beams = wireless.Array((16,)).codebook(H)
        powers[name] = (beams.conj() @ H @ beams.T).abs().square()
    axes, scale = ("Transmit beam", "Receive beam"), "Power over the mean (dB)"
    panels = {name: (10 * power.log10(), *axes) for name, power in powers.items()}
    grids(options, "channels", panels, scale, vmin=-10)
    power = powers["multipath"]
    noisy = (power.sqrt() + 10**0.5 * one(options).complex_normal(16, 16)[0]).abs().square()
    shown = {"The power of each pair of beams": power, "What 256 soundings show at -10 dB": noisy}
    grids(options, "alignment", {title: (10 * each.log10(), *axes) for title, each in shown.items()}, scale, vmin=0)


def completion(options: Namespace) -> None:
    H, samples, mask, _ = campaigns.Completion().draw(one(options))
    estimate = wireless.estimate_channel(samples, mask, 0.01).channel
    matrices = {"The channel": H, "The entries that were sampled": samples, "The estimate": estimate}
    axes = "Transmit antenna", "Receive antenna"
    panels = {title: (each[0, :, :48].abs(), *axes) for title, each in matrices.items()}
    grids(options, "completion", panels, "Magnitude")


def phase_retrieval(options: Namespace) -> None:
    site = campaigns.PhaseRetrieval(probes=128).draw(one(options))
    readings = site.samples(site.precoders, site.combiners).abs()
    estimate = wireless.recover_channel(site.precoders, site.combiners, readings).channel
    axes = "Transmit antenna", "Receive antenna"
    panels = {
        "The channel": (site.channel[0].abs(), *axes),
        "128 signal strengths": (readings.view(8, 16), "Probe, 16 to a row", "Row"),
        "The estimate": (estimate[0].abs(), *axes),
    }
    grids(options, "phase_retrieval", panels, "Magnitude")


def pilots(options: Namespace) -> None:
    H, *observed = campaigns.Pilots(n_tx=8, n_rx=8, pilots=48).draw(one(options))
    with figure(1, 6) as (canvas, (axis,)):
        axis.plot(H[0, 0, 0].abs(), "k", label="The channel")
        for method in ("auto", "lmmse"):
            axis.plot(wireless.estimate_from_pilots(*observed, 0.1, method).channel[0, 0, 0].abs(), "--", label=method)
        axis.set(xlabel="Subcarrier", ylabel="Gain of one pair of antennas")
        axis.legend()
        keep(options, canvas, "pilots")


def multicast(options: Namespace) -> None:
    users = one(options).complex_normal(60, 25)
    beams = {"Best on average": torch.linalg.svd(users.conj()).Vh[0, 0].conj()}
    beams["Best for the worst user"] = wireless.design_beamformer(users).beamformer[0]
    with figure(1, 6) as (canvas, (axis,)):
        for name, beam in beams.items():
            axis.plot(20 * (users[0].conj() @ beam).abs().log10().sort().values, label=name)
        axis.set(xlabel="Users, the weakest first", ylabel="SNR (dB)")
        axis.legend()
        keep(options, canvas, "multicast")


def campaign(options: Namespace) -> None:
    """A campaign's own figure, on the trials of the benchmark in real_arrays.py."""
    methods, sweep = ["auto", "hierarchical", "exhaustive"], {"snr_db": [-5, 0, 5, 10]}
    path = str(data_file(options, "cdl/cdl_c_16x16.npz"))
    style = {"formats": ["png"], "y_labels": {"rate": "Rate on Sionna's CDL-C (bit/s/Hz)"}}
    with TemporaryDirectory() as folder:
        kmtorch.simulate("alignment", methods, sweep, seed=options.seed, channel_file=path, out=folder, figure=style)
        save_small(Image.open(Path(folder, "rate.png")), options.out / "campaign.png", WIDEST)


def site(options: Namespace) -> None:
    sweeps = read_passes(data_file(options, "deepsense6g/scenario1_unit1_pwr_60ghz_1-2422.npy"))
    plot_site(wireless.learn_site(sweeps.powers[~sweeps.held_out]), options.out / "site")
    shrink(options, "site")


def flow(options: Namespace, name: str, *stages: list[str]) -> None:
    """Columns of boxes, with an arrow from each box to each of the next column."""
    box = {"boxstyle": "round,pad=0.6", "facecolor": "#e4f0f8", "edgecolor": "#0072b2"}
    with figure(width=8) as (canvas, (axis,)):
        axis.set(xlim=(-0.4, len(stages) - 0.6), ylim=(1, 0))
        axis.set_axis_off()
        before: list[Any] = []
        for column, texts in enumerate(stages):
            heights = [(row + 0.5) / len(texts) for row in range(len(texts))]
            boxes = [
                axis.text(column, height, text, ha="center", va="center", bbox=box)
                for height, text in zip(heights, texts, strict=True)
            ]
            for start, end in product(before, boxes):
                arrow = {"arrowstyle": "->", "shrinkA": 8, "shrinkB": 8}
                axis.annotate("", (0, 0.5), (1, 0.5), xycoords=end, textcoords=start, arrowprops=arrow)
            before = boxes
        canvas.set_figheight(0.5 + 0.55 * max(map(len, stages)))
        save(canvas, options.out / name, ("png",))
    shrink(options, name)


def diagrams(options: Namespace) -> None:
    reading = ["Rank 0 reads\nthe first half", "Rank 1 reads\nthe second half"]
    training = ["Rank 0 trains\nsome of the users", "Rank 1 trains\nthe others"]
    flow(options, "scaling", ["A file of\nratings"], reading, training, ["Item statistics\nare summed"])
    layers = "The defaults", "A preset:\nmodel=ranking", "Single keys:\nmodel.tastes=16", "The run's\nconfig.yaml"
    flow(options, "configuration", *([layer] for layer in layers))
    served = ["recommend:\nlists in a table", "recommend_after:\na visitor's list"]
    flow(
        options,
        "shop",
        ["The export", "Each day's\nnew rows"],
        ["train once,\nthen update"],
        ["One\nmodel file"],
        served,
    )
    held = ["Entries of H", "Pilots and beams", "Signal strengths", "Users' channels"]
    flow(options, "measurements", held, ["kmtorch estimate"], ["The channel", "The best beams"])


if __name__ == "__main__":
    tasks = completion, phase_retrieval, pilots, multicast
    run(__doc__, ratings, lists, solvers, channels, *tasks, campaign, site, diagrams)
