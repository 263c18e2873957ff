"""Fits to data and to a prescription, in the units of their fields."""

import numpy as np
import torch
from scipy.linalg import expm, expm_frechet

from benchmarks.simulations.adapters import bounded, from_torch

# Rothschild and others' counts of eight life stages, every half unit of time, as in COPS.
_COUNTS = """
20000 17000 10000 15000 12000 9000 7000 3000 12445 15411 13040 13338 13484 8426 6615 4022
7705 13074 14623 11976 12453 9272 6891 5020 4664 8579 12434 12603 11738 9710 6821 5722
2977 7053 11219 11340 13665 8534 6242 5695 1769 5054 10065 11232 12112 9600 6647 7034
943 3907 9473 10334 11115 8826 6842 7348 581 2624 7421 10297 12427 8747 7199 7684
355 1744 5369 7748 10057 8698 6542 7410 223 1272 4713 6869 9564 8766 6810 6961
137 821 3451 6050 8671 8291 6827 7525 87 577 2649 5454 8430 7411 6423 8388
49 337 2058 4115 7435 7627 6268 7189 32 228 1440 3790 6474 6658 5859 7467
17 168 1178 3087 6524 5880 5562 7144 11 99 919 2596 5360 5762 4480 7256
7 65 647 1873 4556 5058 4944 7538 4 44 509 1571 4009 4527 4233 6649
2 27 345 1227 3677 4229 3805 6378 1 20 231 934 3197 3695 3159 6454
1 12 198 707 2562 3163 3232 5566
"""


def marine(size):
    """Fit 15 rates of growth and death from zero; with `size` 23, the first populations too."""
    data = np.array(_COUNTS.split(), float).reshape(21, 8)

    def rates(x):
        return 0.5 * (np.diag(x[:7], -1) - np.diag(x[7:15] + np.r_[x[:7], 0]))

    def evaluate(x):
        A = rates(x)
        step, states = expm(A), [x[15:] if size > 15 else data[0]]
        for _ in range(20):
            states.append(step @ states[-1])
        error = np.array(states) - data
        adjoint = 2 * error
        for k in range(19, -1, -1):
            adjoint[k] += adjoint[k + 1] @ step
        G = 0.5 * expm_frechet(
            A.T, adjoint[1:].T @ states[:-1], compute_expm=False, check_finite=False
        )
        slope = np.r_[np.diag(G, -1) - np.diag(G)[:7], -np.diag(G), adjoint[0]]
        return np.array([(error**2).sum()]), slope[None, :size]

    def residuals(x):
        A = rates(x)
        step = expm(A)
        turns = np.array(
            [expm_frechet(A, rates(e), compute_expm=False, check_finite=False) for e in np.eye(23)]
        )
        states, slopes = [x[15:] if size > 15 else data[0]], [np.eye(8, 23, 15)]
        for _ in range(20):
            slopes.append(step @ slopes[-1] + (turns @ states[-1]).T)
            states.append(step @ states[-1])
        return (np.array(states) - data).ravel(), np.vstack(slopes)[:, :size]

    return bounded(np.r_[np.zeros(15), data[0]][:size], 0.0, np.inf, (evaluate, 0), residuals)


def fluence(beams, leaves):
    """Radiotherapy: beamlet weights that give 50 Gy to a C-shaped target, under dose limits."""
    a, b = (v.ravel() for v in np.meshgrid(*[np.arange(-98.0, 99, 4)] * 2))  # In mm.
    a, b = a[np.hypot(a, b) < 100], b[np.hypot(a, b) < 100]
    r, columns = np.hypot(a, b), []
    target, core = (r > 15) & (r < 37) & (b < 18), r < 10
    for angle in 2 * np.pi * np.arange(beams) / beams:
        side, along = a * np.cos(angle) + b * np.sin(angle), b * np.cos(angle) - a * np.sin(angle)
        depth, width = np.sqrt(100**2 - side**2) - along, np.hypot(3, 80 / leaves / 2.5)
        fade = np.exp(-0.005 * depth) - np.exp(-0.25 * depth)
        columns += [
            fade * np.exp(-0.5 * ((side - centre) / width) ** 2)
            for centre in np.linspace(-40, 40, leaves)
        ]
    D = np.array(columns).T
    tumour, cord, rest = (torch.tensor(D[part]) for part in (target, core, ~target & ~core))

    def model(x):
        dose = tumour @ x
        f = 1000 * ((dose - 50) ** 2).mean() + 100 * ((rest @ x - 30).clamp(min=0) ** 2).mean()
        return [
            f,
            ((cord @ x) ** 8).mean() ** (1 / 8) - 20,
            49 - ((dose + 1e-6) ** -10).mean() ** -0.1,
            (rest @ x).mean() - 20,
        ]

    x0 = np.full(D.shape[1], 50 / D[target].sum(1).mean())
    return bounded(x0, 0.0, np.inf, from_torch(model))


def classifier(classes, limit):
    """Neyman-Pearson logistic regression: least loss on one class, with the others' limited.

    The data are scikit-learn's: the Wisconsin tumours for two classes, and else the digits.
    """
    from sklearn import datasets

    X, y = (datasets.load_breast_cancer if classes == 2 else datasets.load_digits)(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0) if classes == 2 else X / 16
    groups = [
        torch.tensor(np.c_[X, np.ones(len(X))][y == label])
        for label in ([1, 0] if classes == 2 else [8, 1, 3, 9][:classes])
    ]

    def model(x):
        W = x.reshape(classes - 1, -1)
        losses = [
            -torch.nn.functional.pad(G @ W.T, (1, 0)).log_softmax(1)[:, k].mean()
            for k, G in enumerate(groups)
        ]
        return [losses[0] + 0.5e-3 * (W[:, :-1] ** 2).sum(), *(loss - limit for loss in losses[1:])]

    x0 = np.zeros((classes - 1) * (X.shape[1] + 1))
    return bounded(x0, -np.inf, np.inf, from_torch(model))
