"""Coils, lenses, coatings and pulses, in the units of their fields."""

import numpy as np
import torch

from benchmarks.simulations.adapters import bounded, from_casadi, from_torch, symbolic

# Landreman and Paul's quasi-axisymmetric boundary, without its smallest terms:
# m, n, R (cosine) and Z (sine), in metres.
# fmt: off
_PLASMA = [
    (0, 0, 1, 0), (0, 1, 0.163574, -0.125366), (0, 2, 0.011535, -0.011431),
    (1, -3, 0.001178, 0.000877), (1, -2, 0.006117, 0.006917), (1, -1, 0.036960, 0.033577),
    (1, 0, 0.165878, 0.215394), (1, 1, -0.108879, 0.080042), (1, 2, -0.021289, 0.019418),
    (1, 3, -0.002300, 0.002043), (2, -1, 0.000034, -0.001331), (2, 0, 0.015826, 0.015614),
    (2, 1, 0.025468, 0.000084), (2, 2, 0.003590, -0.007163), (2, 3, 0.002023, -0.001624),
    (3, -1, -0.000950, -0.001194), (3, 0, 0.000679, 0.002075), (3, 1, 0.000128, 0.001454),
    (3, 2, 0.000122, 0.001752),
]
# fmt: on


def coils(count, order):
    """Stellarator coils: least squared flux through the plasma's boundary, from plane circles.

    The variables are Fourier terms in metres, and all currents but the first in 100 kA. The total
    length and each coil's mean squared curvature are limited.
    """
    theta, phi = (
        a.ravel()
        for a in np.meshgrid(np.arange(16) * np.pi / 8, (np.arange(16) + 0.5) * np.pi / 32)
    )

    def surface(theta, phi):
        R = sum(r * np.cos(m * theta - 2 * n * phi) for m, n, r, _ in _PLASMA)
        return np.c_[
            R * np.cos(phi),
            R * np.sin(phi),
            sum(z * np.sin(m * theta - 2 * n * phi) for m, n, _, z in _PLASMA),
        ]

    normal = np.cross(surface(theta + 1e-20j, phi).imag, surface(theta, phi + 1e-20j).imag) * 1e40
    area = np.linalg.norm(normal, axis=1)
    points, normal, area = map(
        torch.tensor, (surface(theta, phi), normal / area[:, None], area * 4 * np.pi**2 / len(area))
    )
    k, t = np.r_[0, np.repeat(np.arange(1, order + 1), 2)], np.arange(40)[:, None] * np.pi / 20
    lag = np.r_[0, np.tile([0, -np.pi / 2], order)]
    basis = torch.tensor(np.array([k**n * np.cos(k * t + lag + n * np.pi / 2) for n in range(3)]))
    mirrors = torch.tensor([[1.0, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]]).double()[
        :, None, None
    ]
    sense, moment = mirrors[..., 2:], torch.linalg.cross(points, normal)

    def model(x):
        place, tangent, bend = torch.einsum(
            "ntk,cak->ncta", basis, x[count - 1 :].reshape(count, 3, -1)
        )
        amperes = 1e5 * torch.cat([x.new_ones(1), x[: count - 1]])[:, None, None]
        c, dl = (
            (mirrors * place).reshape(-1, 3),
            (sense * mirrors * amperes * tangent * np.pi / 20).reshape(-1, 3),
        )
        squared = (points**2).sum(1)[:, None] + (c**2).sum(1) - 2 * points @ c.T
        weight = squared.rsqrt() / squared
        field = 1e-7 * (moment * (weight @ dl) - normal * (weight @ torch.linalg.cross(dl, c))).sum(
            1
        )
        speed = tangent.norm(dim=-1)
        curvature = ((torch.linalg.cross(tangent, bend) ** 2).sum(-1) / speed**5).sum(
            1
        ) / speed.sum(1)
        return [0.5 * area @ field**2, speed.sum() * np.pi / 20 - 4.5 * count, *(curvature - 5)]

    terms, turn = np.zeros((count, 3, len(k))), (np.arange(count) + 0.5) * np.pi / 2 / count
    terms[:, :2, 0] = np.c_[np.cos(turn), np.sin(turn)]
    terms[:, :2, 1], terms[:, 2, 2] = 0.5 * terms[:, :2, 0], -0.5
    return bounded(np.r_[np.ones(count - 1), terms.ravel()], -np.inf, np.inf, from_torch(model))


def lens(elements):
    """A Cooke triplet (3) or double Gauss (6): curvatures and gaps, in mm, for least RMS spot.

    The focal length is fixed, and edges and distortion are limited. A ray that misses gives NaN.
    """
    import casadi as ca

    air, sk2, sk16 = (
        (1, 1, 1),
        (1.61486, 1.60738, 1.60414),
        (1.62756, 1.62041, 1.61727),
    )  # At the F, d and C lines.
    f2, f5 = (1.63208, 1.62004, 1.61503), (1.61461, 1.60342, 1.59875)
    if elements == 3:
        radii, gaps = [25, -400, -25, 20, 80, -20], [3, 6, 1.5, 5, 3, 42]
        media, stop, focal, pupil, angles, thickest = (
            [sk16, air, f2, air, sk16, air],
            3,
            50,
            5.0,
            (0, 14, 20),
            6,
        )
    else:
        radii, gaps = (
            [55, 150, 35, np.inf, 22, -25, np.inf, -37, 200, -70],
            [9, 1, 14, 4, 27, 4, 11, 1, 7, 57],
        )
        media, stop, focal, pupil, angles, thickest = (
            [sk2, air, sk16, f5, air, f5, sk16, air, sk16, air],
            4,
            100,
            16.67,
            (0, 10, 14),
            15,
        )
    n, index = len(radii), np.array([air, *media])
    x = ca.SX.sym("x", 2 * n)
    curve, gap = x[:n], x[n:]
    height, slope = (
        ca.DM([1, 0]),
        ca.DM([0, 1]),
    )  # Two paraxial rays give the focal length and the entrance pupil.
    for i in range(n):
        slope = slope - height * curve[i] * (index[i + 1, 1] - index[i, 1])
        if i == stop:
            at_stop = height + slope * gap[i] * (0.5 if elements == 6 else 0)
        height = height + slope * gap[i] / index[i + 1, 1]
    entrance = at_stop[1] / at_stop[0]

    def trace(degrees, colour, px, py):
        """Where a ray meets each surface, from that surface's vertex; the last is the image."""
        p, v, hits = (
            ca.vertcat(pupil * px, pupil * py, entrance),
            ca.DM([0, np.sin(np.radians(degrees)), np.cos(np.radians(degrees))]),
            [],
        )
        for i in range(n):
            a, b = curve[i] * ca.sumsqr(p) - 2 * p[2], v[2] - curve[i] * ca.dot(p, v)
            cosine, ratio = ca.sqrt(b**2 - curve[i] * a), index[i, colour] / index[i + 1, colour]
            hits.append(p := p + a / (b + cosine) * v)
            v = ratio * v + (ca.sqrt(1 - ratio**2 * (1 - cosine**2)) - ratio * cosine) * (
                ca.DM([0, 0, 1]) - curve[i] * p
            )
            p = p - ca.vertcat(0, 0, gap[i])
        return [*hits, p - p[2] / v[2] * v]

    nodes, weights = np.polynomial.legendre.leggauss(3)
    rays = [
        (c, r * np.cos(a), r * np.sin(a), w / 18)
        for c in range(3)
        for r, w in zip(np.sqrt((1 + nodes) / 2), weights, strict=True)
        for a in np.radians([-60, 0, 60])
    ]
    share, blur, misses = ca.DM([ray[3] for ray in rays]), 0, []
    for degrees in angles:
        spots = ca.horzcat(*(trace(degrees, *ray[:3])[-1] for ray in rays)).T
        sideways, upward = spots[:, 0], spots[:, 1] - ca.dot(share, spots[:, 1])
        blur += ca.dot(share, sideways**2 + upward**2) / len(angles)
        misses += [ca.sqrt(share) * sideways, ca.sqrt(share) * upward]
    glass, rims = index[1:, 1] > 1, [trace(angles[-1], 1, 0, side) for side in (-1, 1)]
    g = [
        (1.0 if glass[i] else 0.5) - (gap[i] + rim[i + 1][2] - rim[i][2])
        for rim in rims
        for i in range(n - 1)
    ]
    distortion = 100 * (
        trace(angles[-1], 1, 0, 0)[-1][1] / focal / np.tan(np.radians(angles[-1])) - 1
    )
    evaluate = symbolic(
        x, ca.sqrt(blur), [*g, distortion - 1, -1 - distortion], [-1 / slope[0] - focal]
    )
    lb = np.r_[np.full(n, -np.inf), np.where(glass, focal / 50, 0.5)[:-1], 0.5 * focal]
    ub = np.r_[np.full(n, np.inf), np.where(glass, thickest, 0.3 * focal)[:-1], np.inf]
    x0 = np.r_[1 / np.array(radii), gaps]
    return bounded(x0, lb, ub, evaluate, residuals=from_casadi(x, ca.vertcat(*misses)))


def coating(layers, margin):
    """Refine a quarter-wave stack of TiO2 and SiO2 into a long-pass filter at 580 nm, in nm."""
    import casadi as ca

    waves = np.r_[np.linspace(450, 580 - margin, 19), np.linspace(580 + margin, 900, 57)]
    x, index = ca.SX.sym("x", layers), np.resize([2.35, 1.46], layers)
    Br, Bi, Cr, Ci = 1.0, 0.0, 1.52, 0.0  # The fields at the substrate, carried outwards.
    for k, n in enumerate(index):
        c, s = ca.cos(2 * np.pi * n / waves * x[k]), ca.sin(2 * np.pi * n / waves * x[k])
        Br, Bi, Cr, Ci = (
            c * Br - s * Ci / n,
            c * Bi + s * Cr / n,
            c * Cr - s * Bi * n,
            c * Ci + s * Br * n,
        )
    miss = 4 * 1.52 / ((Br + Cr) ** 2 + (Bi + Ci) ** 2) - 1.0 * (waves > 580)
    x0 = 490 / 4 / index * np.r_[0.5, np.ones(layers - 2), 0.5]
    simulation = symbolic(x, ca.sumsqr(miss) / len(waves))
    return bounded(x0, 5.0, 250.0, simulation, residuals=from_casadi(x, miss))


def gate(slots, seed):
    """A pulse in Hz for a CNOT on chloroform's two spins in 3 ms, under a limit on RMS power."""
    one, X, Y, Z = (
        np.eye(2),
        np.array([[0, 0.5], [0.5, 0]]),
        np.array([[0, -0.5j], [0.5j, 0]]),
        np.diag([0.5, -0.5]),
    )
    drives = torch.tensor(
        np.array([np.kron(*pair) for pair in [(X, one), (Y, one), (one, X), (one, Y)]])
    )
    coupling, target = torch.tensor(215.0 * np.kron(Z, Z)), torch.tensor(np.eye(4)[[0, 1, 3, 2]])

    def model(x):
        steps = torch.linalg.matrix_exp(
            -2j
            * np.pi
            * 3e-3
            / slots
            * (coupling + torch.einsum("tk,kij->tij", x.reshape(-1, 4) + 0j, drives))
        )
        overlap = (target * torch.linalg.multi_dot(steps.unbind())).sum() / 4
        return [1 - overlap.real**2 - overlap.imag**2, (x**2).mean().sqrt() - 150]

    x0 = np.random.default_rng(seed).uniform(-200, 200, 4 * slots)
    return bounded(x0, -1000.0, 1000.0, from_torch(model))
