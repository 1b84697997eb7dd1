"""Learning a site, and estimates under its prior, against closed forms and known mixtures."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import channels, nmse_db, probed, streams
from lightning.pytorch.callbacks import Callback

from kmtorch import InputError
from kmtorch.campaigns import Pilots
from kmtorch.cli.main import main
from kmtorch.wireless import (
    Prior,
    SimulatedSound,
    align_beams,
    estimate_channel,
    estimate_from_pilots,
    learn_prior,
    learn_site,
    recover_channel,
)
from kmtorch.wireless.priors import mixtures

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def street(count, seed=0):
    """4 x 8 channels of unit power in six states. Each has two paths, of which the first is on a DFT pair."""
    paths = torch.stack([channels("on_grid", 6, 4, 8, 11).sgn(), 0.4 * channels("off_grid", 6, 4, 8, 12).sgn()], 1)
    source = streams(count, seed)
    H = (paths[source.integers(6)] * source.complex_normal(2, 1, 1)).sum(1) + 0.03 * source.complex_normal(4, 8)
    return H / H.abs().square().mean((1, 2), keepdim=True).sqrt()


def sounded(H, count, noise_var, seed=2):
    f, w, _ = probed(H, count, seed=seed)
    return f, w, ((w.conj() @ H) * f).sum(2) + noise_var**0.5 * streams(len(H), 5).complex_normal(count), noise_var


def error(found, H):
    return float((found.channel - H).abs().square().mean())


@pytest.fixture(scope="module")
def prior():
    return learn_prior(street(600))


def covariances(mixture, tones=((1,),)):
    """Each component's, over the entries in the order rx, tx, subcarrier."""
    tones = np.array(tones)
    for factors, floor in zip(mixture.factors().numpy(), mixture.floors.numpy(), strict=True):
        blocks, rank, _ = factors.shape
        whole = np.einsum("jrn,jk->jrkn", factors, np.eye(blocks)).reshape(blocks * rank, tones.shape[1], -1)
        rows = np.einsum("dtn,kt->dnk", whole, tones).reshape(blocks * rank, -1)
        yield rows.T @ rows.conj() + floor * np.eye(rows.shape[1])


def test_one_gaussian_is_the_sample_covariance():
    H = street(2000)
    flat = H.flatten(1).numpy()
    learned = learn_prior(H, components=1)
    np.testing.assert_allclose(next(covariances(learned.pooled)), flat.T @ flat.conj() / 2000, atol=2e-3)


@pytest.mark.parametrize("subcarriers", [1, 6])
def test_the_posterior_is_the_dense_formula(prior, monkeypatch, subcarriers):
    """At a known power, and through beams whose rows are orthonormal."""
    monkeypatch.setattr(mixtures, "_AT_OWN_LEVELS", 1 - 1e-12)
    H = street(4, 1)[..., None]
    if subcarriers > 1:
        drawn = Pilots(n_rx=4, n_tx=8, subcarriers=6).draw(streams(44)).channel
        prior, H = learn_prior(drawn[4:]), drawn[:4]
        assert "separable" in repr(prior)
    prior = replace(prior, levels=torch.ones(3).double())
    chosen = torch.arange(0, 32, 3)
    f, w = torch.fft.fft(torch.eye(8), norm="ortho")[chosen % 8], torch.eye(4, dtype=torch.complex64)[chosen // 8]
    y = torch.einsum("mr,brtk,mt->bmk", w.conj(), H, f) + streams(4, 3).complex_normal(11, subcarriers)
    A = np.kron((w.conj()[:, :, None] * f[:, None]).flatten(1).numpy(), np.eye(subcarriers))
    logs, means = [], []
    for C in covariances(prior.states, prior.tones.numpy()):
        heard = A @ C @ A.conj().T + np.eye(len(A))
        solved = np.linalg.solve(heard, y.flatten(1).numpy().T)
        logs.append(-np.linalg.slogdet(heard)[1] - (y.flatten(1).numpy().T.conj() * solved).sum(0).real)
        means.append((C @ A.conj().T @ solved).T)
    chances = (torch.tensor(np.array(logs)) + prior.states.shares.log()[:, None]).softmax(0).numpy()
    found = estimate_from_pilots(f, w, y, 1.0, "mixture", prior=prior).channel
    np.testing.assert_allclose(found.flatten(1), np.einsum("cb,cbn->bn", chances, means), atol=5e-3)


@pytest.mark.parametrize("method", ["auto", "mixture"])
def test_the_prior_gains_and_its_variance_is_calibrated(prior, method):
    H = street(300, 1)
    pilots, mask = sounded(H, 8, 0.1), streams(300, 4).permutations(32).view_as(H) < 8
    samples = H + 0.1**0.5 * streams(300, 5).complex_normal(4, 8)
    pairs = [
        (estimate_from_pilots(*pilots, method, prior=prior), estimate_from_pilots(*pilots)),
        (
            estimate_channel(samples, mask, 0.1, method, prior=prior),
            estimate_channel(samples, mask, 0.1, "sample_lmmse", prior=prior),
        ),
    ]
    for found, plain in pairs:
        assert error(found, H) < 0.5 * error(plain, H)
        assert found.variance.mean() == pytest.approx(error(found, H), rel=0.4)
        errors = (found.channel - H).abs().square().mean((1, 2))[found.variance.argsort()]
        assert errors[:150].mean() < errors[150:].mean()


def test_samples_in_another_unit_lose_little(prior):
    H = street(200, 1)
    f, w, y, noise_var = sounded(H, 10, 0.1)
    tiny = estimate_from_pilots(f, w, 1e-6 * y, 1e-12 * noise_var, "mixture", prior=prior)
    assert 1e12 * error(tiny, 1e-6 * H) < 1.3 * error(
        estimate_from_pilots(f, w, y, noise_var, "mixture", prior=prior), H
    )


@pytest.mark.parametrize("kind", ["multipath", "rayleigh"])
def test_a_prior_from_elsewhere_is_named_and_costs_little(prior, kind):
    H = channels(kind, 64, 4, 8, 3)
    pilots, mask = sounded(H, 24, 0.01), streams(64, 4).permutations(32).view_as(H) < 28
    for estimate, arguments in ((estimate_from_pilots, pilots), (estimate_channel, (H, mask, 0.01))):
        with pytest.warns(UserWarning, match="the prior does not fit"):
            found = estimate(*arguments, prior=prior)
        assert error(found, H) < 1.26 * error(estimate(*arguments), H)


def test_magnitudes_and_beams_gain_too(prior):
    H = street(64, 1)
    probes = probed(H, 16, 0.1)
    with_prior, plain = (nmse_db(recover_channel(*probes, prior=each).channel, H, True) for each in (prior, None))
    assert with_prior.median() < plain.median() - 3

    def slots(**options):
        sound = SimulatedSound(H, 1.0, streams(64))
        found = align_beams(sound, batch=64, n_rx=4, n_tx=8, noise_var=1.0, **options)
        assert torch.einsum("br,brt,bt->b", found.combiner.conj(), H, found.precoder).abs().square().mean() > 20
        return found.soundings.float().mean()

    assert slots(prior=prior) < 0.9 * slots()


def test_noisy_pilots_alone_teach_it():
    history, H = street(300), street(100, 1)
    learned = learn_prior(pilots=[sounded(part, 20, 0.1, seed) for seed, part in enumerate(history.split(150))])
    pilots = sounded(H, 8, 0.1, 9)
    assert error(estimate_from_pilots(*pilots, prior=learned), H) < 0.6 * error(estimate_from_pilots(*pilots), H)


def test_the_states_are_a_kolmogorov_model(prior):
    site = learn_site(prior)
    beams = torch.fft.fft(channels("on_grid", 6, 4, 8, 11), dim=2).abs().sum(1).argmax(1)
    usual = (site.shares @ site.goodness).topk(len(beams.unique())).indices
    assert sorted(usual.tolist()) == sorted((-beams.unique() % 8).tolist())


def test_a_file_holds_it_whole(prior, tmp_path):
    path = tmp_path / "site.safetensors"
    prior.save(path)
    pilots = sounded(street(3, 1), 8, 0.1)
    assert torch.equal(*(estimate_from_pilots(*pilots, "mixture", prior=each).channel for each in (prior, path)))
    whole = path.read_bytes()
    for content, message in (
        (whole[:-9], "damaged"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
        (whole.replace(b'"version":"1"', b'"version":"2"'), "Upgrade"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            Prior.load(path)


def test_a_run_resumes_to_the_same_prior(prior, tmp_path):
    class Crash(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 3:
                raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        learn_prior(street(600), out=tmp_path, trainer={"callbacks": [Crash()]})
    with pytest.raises(InputError, match="another value of channels"):
        learn_prior(street(600, 1), out=tmp_path, resume=True)
    for _ in range(2):
        assert learn_prior(street(600), out=tmp_path, resume=True).digest() == prior.digest()
    assert Prior.load(tmp_path).digest() == prior.digest() and list(tmp_path.glob("events.*"))


def test_groups_are_held_out_whole():
    """Copies of the held-out channels would make a mixture that memorises them look best."""
    H = channels("rayleigh", 40, 2, 4).repeat(10, 1, 1)
    honest, leaking = (learn_prior(H, groups=each).learned_from["scores"] for each in (np.arange(400) % 40, None))
    assert max(honest.values()) < 0 < 1 < max(leaking.values())


def test_a_prior_and_its_samples_must_have_the_same_nulls():
    H, f, w, y = Pilots(n_rx=2, n_tx=4, pilots=8, subcarriers=4).draw(streams(40))
    nulls = torch.tensor([1, 1, 0, 1])
    assert error(estimate_from_pilots(f, w, y * nulls, 0.1, "mixture", prior=learn_prior(H * nulls)), H * nulls) < 0.1
    for history, samples in ((H * nulls, y), (H, y * nulls)):
        with pytest.raises(InputError, match="null subcarriers"):
            estimate_from_pilots(f, w, samples, 0.1, "mixture", prior=learn_prior(history))


def test_mistakes_are_named(prior):
    H = street(20)
    for call, message in (
        (lambda: learn_prior(H[:5]), "8 channels or more"),
        (lambda: learn_prior(H[0]), "must have shape"),
        (lambda: learn_prior(H.index_fill(0, torch.tensor(3), torch.nan)), "channel 3 is not finite"),
        (lambda: learn_prior(H, components=99), "components"),
        (lambda: estimate_channel(H.mT, None, 0.1, prior=prior), r"\(4, 8, 1\).*\(8, 4, 1\)"),
        (lambda: estimate_channel(H, None, 0.1, "omp", prior=prior), "omp takes no prior"),
        (lambda: estimate_channel(H, None, 0.1, "mixture"), "needs a prior"),
    ):
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.filterwarnings("default")
def test_the_commands(prior, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("site.npy", street(600).numpy())
    H = street(50, 1)
    f, w, y, noise_var = sounded(H, 8, 0.1)
    np.savez("lab.npz", precoders=f, combiners=w, samples=y, noise_var=noise_var)
    assert main(["learn", "site.npy", "n_rx=4", "n_tx=8"]) == 0 and (tmp_path / "site_prior/site.png").exists()
    assert main(["learn", "site.npy", "n_rx=4", "n_tx=8"]) == 2
    assert main(["estimate", "lab.npz", "prior=site_prior"]) == 0
    assert np.mean(abs(np.load("lab_estimate.npz")["channel"] - H.numpy()) ** 2) < 0.15
    assert main(["learn", "lab.npz"]) == 0 and Prior.load("lab_prior").shape == (4, 8, 1)


@pytest.mark.slow
def test_two_ranks_learn_what_one_does(prior, tmp_path):
    np.save(tmp_path / "site.npy", street(600).numpy())
    words = ["learn", str(tmp_path / "site.npy"), "n_rx=4", "n_tx=8", "trainer.devices=2", "trainer.accelerator=cpu"]
    subprocess.run([sys.executable, "-m", "kmtorch", *words], check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    scores = Prior.load(tmp_path / "site_prior").learned_from["scores"]
    assert scores == pytest.approx(prior.learned_from["scores"], abs=0.02)
