"""The papers' algorithms in plain NumPy, one channel at a time: the tests' oracles and the benchmarks' baselines."""

import math

import numpy as np
import scipy.linalg
from scipy.optimize import linprog


def gcg_alt(Y, mask, noise_var):
    """The estimate and its rank."""
    mask = mask.astype(float)
    mu, count = 1.5 * np.sqrt(noise_var), mask.sum()
    U, V, H = np.zeros((len(Y), 0)), np.zeros((Y.shape[1], 0)), np.zeros_like(Y)

    def objective(U, V):
        return (np.linalg.norm(mask * (U @ V.conj().T) - Y) ** 2 + mu * (np.vdot(U, U) + np.vdot(V, V)).real) / 2

    def ridge(A, Y, mask):
        k = A.shape[1]
        grams = (mask.T @ (A.conj()[:, :, None] * A[:, None]).reshape(len(A), -1)).reshape(-1, k, k) + mu * np.eye(k)
        return np.linalg.solve(grams, (Y.T @ A.conj())[..., None])[..., 0].conj()

    for k in range(1, min(Y.shape) + 1):
        residual, eta = Y - mask * H, 2 / (k + 1)
        u = scipy.linalg.eigh(residual @ residual.conj().T, subset_by_index=[len(Y) - 1] * 2)[1]
        v = residual.conj().T @ u
        v /= np.linalg.norm(v)
        Z = mask * (u @ v.conj().T)
        theta = max(0, (np.vdot(Z, Y - (1 - eta) * H).real - mu) / np.vdot(Z, Z).real)
        U, V = (np.hstack([np.sqrt(1 - eta) * old, np.sqrt(theta) * new]) for old, new in ((U, u), (V, v)))
        value = objective(U, V)
        for _ in range(30):
            V = ridge(U, Y, mask)
            U = ridge(V, Y.conj().T, mask.T)
            before, value = value, objective(U, V)
            if before - value <= 0.1 * before:
                break
        before, H = np.linalg.norm(H) ** 2, U @ V.conj().T
        fitted = np.linalg.norm(mask * H - Y) ** 2 <= (count + np.sqrt(8 * count)) * noise_var
        if fitted or np.linalg.norm(H) ** 2 <= 1.01 * before:
            break
    return H, k


def with_profile(E, n_tx, profile):
    """Algorithm 1 for the candidates E (c, n), side by side."""
    if not profile:
        return E
    rows = E.reshape(-1, n_tx)
    energies, vectors = np.linalg.eigh(rows.conj().T @ rows)
    energies, factors = energies.clip(0), np.ones(n_tx)
    for rank, share in profile:
        total, head = (energies * factors).sum(), (energies * factors)[-rank:].sum()
        if head < share * total:
            factors[:-rank] *= (1 / share - 1) / (total / head - 1)
    return (rows @ (vectors * np.sqrt(factors) @ vectors.conj().T)).reshape(E.shape)


def admm(A, inverse, b, X, n_tx, profile, jointly, limit=500, mu=1e-3):
    """Algorithm 3, with the candidates as the rows of X. ``inverse`` is that of I + A^H A."""
    norm, last, conjugate = np.linalg.norm, np.inf, A.conj()

    def sizes(C):
        return (norm(C, axis=0) if jointly else np.abs(C)) + 1e-15

    AX = X @ A.T
    X = X * norm(b) / norm(AX, axis=None if jointly else 1, keepdims=True)
    Y, Z, M, N = AX * (b / sizes(AX)), with_profile(X, n_tx, profile), 0 * AX, 0 * X
    for index in range(limit):
        X = ((Y - M / mu) @ conjugate + Z - N / mu) @ inverse.T
        AX, old = X @ A.T, (Y, Z)
        C = AX + M / mu
        Y, Z = C * ((b / sizes(C) + mu) / (1 + mu)), with_profile(X + N / mu, n_tx, profile)
        gaps, changes = (AX - Y, X - Z), (Y - old[0], Z - old[1])
        M, N = M + mu * gaps[0], N + mu * gaps[1]
        primal, moved = (sum(np.vdot(part, part).real for part in parts) for parts in (gaps, changes))
        if index % 5 == 4:
            bound = (1e-4 * np.hypot(norm(Y), norm(Z)) + 1e-8 * np.sqrt(X.size + Y.size)) ** 2
            if primal <= bound and (
                moved <= bound / 100 or mu**2 * (norm(changes[0] @ conjugate) ** 2 + norm(changes[1]) ** 2) <= bound
            ):
                break
        combined = mu * (primal + moved)
        mu, last = mu * (1.03 if combined > 0.9 * last else 1), combined
    return Z


class TwoAce:
    """Factorises once for the probes, and then takes one channel's magnitudes at a time."""

    def __init__(self, f, w, seed=0):
        A = (w.conj()[:, :, None] * f[:, None]).reshape(len(f), -1).astype(complex)
        (m, n), self.shape, self.gain = A.shape, (w.shape[1], f.shape[1]), np.linalg.norm(A) / np.sqrt(len(A))
        self.held, self.kept = np.split(np.random.default_rng(seed).permutation(m), [max(round(m / 20), 6)])
        self.whole, self.part = (
            (B, np.linalg.inv(np.eye(n) + B.conj().T @ B)) for B in (A / self.gain, A[self.kept] / self.gain)
        )
        ranks = [math.ceil(factor * math.sqrt(min(self.shape))) for factor in (0.5, 0.7, 1, 2)]
        self.profile = (
            []
            if m >= 3 * n
            else [(ranks[2], 0.95)]
            if m < n
            else list(zip(ranks, (0.8, 0.9, 0.95, 0.995), strict=True))
        )

    def __call__(self, magnitudes, candidates=20):
        b, n_tx, A = magnitudes / np.linalg.norm(magnitudes), self.shape[1], self.part[0]
        weighted = A * (b[self.kept] / np.linalg.norm(A, axis=1))[:, None]
        values, vectors = scipy.linalg.eigh(
            weighted.conj().T @ weighted, subset_by_index=[A.shape[1] - candidates, A.shape[1] - 1]
        )
        for profile in (self.profile, [(1, 0.95)]):
            X = admm(*self.part, b[self.kept], (vectors * np.sqrt(values)).T, n_tx, profile, True)
            X = admm(*self.part, b[self.kept], np.linalg.eigh(X @ X.conj().T)[1].conj().T @ X, n_tx, profile, False)
            x = X[np.linalg.norm(np.abs(X @ A.T) - b[self.kept], axis=1).argmin()]
            confidence = 1 - np.linalg.norm(np.abs(self.whole[0][self.held] @ x) - b[self.held]) / np.linalg.norm(
                b[self.held]
            )
            if confidence >= 0.6:
                break
        refined = admm(*self.whole, b, x[None], n_tx, profile, True, mu=0.1)[0]
        if confidence <= 0.6 or abs(np.vdot(x, refined)) >= 0.6 * np.linalg.norm(x) * np.linalg.norm(refined):
            x = refined
        return x.reshape(self.shape) * np.linalg.norm(magnitudes) / self.gain


def game(G):
    """The direction LP by HiGHS: lambda and t."""
    n = len(G)
    cost, rows = np.r_[np.zeros(n), -1], np.c_[-G, np.ones(n)]
    solution = linprog(cost, rows, np.zeros(n), [cost + 1], [1], [(0, None)] * n + [(None, None)], method="highs").x
    return solution[:-1], solution[-1]


def lpa_sd(channels, w):
    """The unit beam, from the start ``w``."""
    h = channels * np.sqrt(channels.shape[1]) / np.linalg.norm(channels, axis=1).min()
    w, delta = w / np.linalg.norm(w), 1.0
    while delta >= 1e-5:
        samples = h.conj() @ w
        values = np.abs(samples) ** 2
        active = values <= values.min() + delta
        slopes = 2 * (h[active] * samples[active, None] - values[active, None] * w)
        weights, t = game((slopes.conj() @ slopes.T).real)
        direction, progress = weights @ slopes, 0
        for length in 0.5 ** np.arange(24):
            trial = (w + length * direction) / np.linalg.norm(w + length * direction)
            gain = np.abs(h.conj() @ trial).min() ** 2 - values.min()
            if gain > 0 and gain >= 0.01 * length * t:
                w, progress = trial, gain
                break
        delta /= 2 if t <= 1e-3 or progress <= 1e-5 else 1
    return w
