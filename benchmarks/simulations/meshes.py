"""Problems with one variable for each cell of a mesh, and at most a few constraints.

Each objective is scaled as a careful user would, so that it can fall by about one.
"""

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu

from benchmarks.simulations.adapters import bounded
from benchmarks.simulations.structures import sheet


def _field(x0, lower, upper, outputs, size=None):
    """`outputs(x)` gives values and gradients. The objective is divided by its `size` at `x0`."""
    size = size or abs(outputs(x0)[0][0])

    def simulate(x):
        values, jacobian = map(np.array, outputs(x))
        values[0] /= size
        jacobian[0] /= size
        return values, jacobian

    return bounded(x0, lower, upper, (simulate, 0))


def _differences(n):
    """The differences across every face of `n x n` cells, the outer ones too."""
    line = sparse.eye(n + 1, n) - sparse.eye(n + 1, n, -1)
    same = sparse.eye(n)
    return sparse.vstack([sparse.kron(line, same), sparse.kron(same, line)]).tocsr()


def _centers(n):
    """The centers of the cells in the unit square."""
    return (np.indices((n, n)).reshape(2, -1).T + 0.5) / n


def _blur(n, cells):
    return lambda field: gaussian_filter(field.reshape(n, n), cells, mode="reflect").ravel()


def _factor(matrix):
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return splu(matrix.tocsc(), diag_pivot_thresh=0.01, **symmetric)


def plate(rows, share):
    """The `sheet`, with its objective scaled."""
    problem = sheet(rows, share)
    return _field(problem.x0, problem.lower, problem.upper, problem.simulate)


def cooler(n, loads):
    """SIMP with a filter: the conductor on 30% of a plate that best drains even heat.

    With `loads`, so many hot spots are limited too.
    """
    across, blur, centers = _differences(n), _blur(n, n / 40), _centers(n)
    neighbours = np.ravel(abs(across).sum(1))
    face_mean = sparse.diags(1 / neighbours) @ abs(across)
    is_open = neighbours == 2
    is_open[int(0.45 * n) : int(0.55 * n)] = True  # The sink.
    spots = [(0.9, 0.1), (0.85, 0.8), (0.3, 0.95)][:loads]
    spot_heats = [np.exp(-((centers - spot) ** 2).sum(1) / 0.005) for spot in spots]
    heat = np.array([np.ones(n * n), *spot_heats]).T

    def compliances(x):
        density = blur(x)
        conductance = is_open * (face_mean @ (0.01 + 0.99 * density**2))
        temperatures = _factor(across.T @ sparse.diags(conductance) @ across).solve(heat)
        energies = [face_mean.T @ (is_open * (across @ each) ** 2) for each in temperatures.T]
        slopes = np.array([blur(-1.98 * density * energy) for energy in energies])
        return (heat * temperatures).sum(0), slopes

    x0 = np.full(n * n, 0.3)
    allowed = compliances(x0)[0] * np.r_[1, np.full(loads, 0.42)]

    def outputs(x):
        values, slopes = compliances(x)
        values = np.r_[values / allowed - (np.arange(loads + 1) > 0), x.mean() / 0.3 - 1]
        return values, np.vstack([slopes / allowed[:, None], np.full(n * n, 1 / 0.3 / n**2)])

    return _field(x0, 0.0, 1.0, outputs)


def film(n, height):
    """The least surface over an obstacle, between two arches, as in COPS. It is ill-conditioned."""
    place = np.linspace(0, 1, n + 2)
    frame = np.tile(4 * place * (1 - place), (n + 2, 1)) * np.isin(place, (0, 1))[:, None]

    def outputs(x):
        surface, slope, area = frame.copy(), np.zeros(frame.shape), 0.0
        surface[1:-1, 1:-1] = x.reshape(n, n)
        # The lower triangles of the cells, and then the upper ones.
        for z, out in ((surface, slope), (surface[::-1, ::-1], slope[::-1, ::-1])):
            a = (z[1:, :-1] - z[:-1, :-1]) * (n + 1)
            b = (z[:-1, 1:] - z[:-1, :-1]) * (n + 1)
            root = np.sqrt(1 + a * a + b * b)
            area += root.mean() / 2
            out[1:, :-1] += a / root
            out[:-1, 1:] += b / root
            out[:-1, :-1] -= (a + b) / root
        return [area], [slope[1:-1, 1:-1].ravel() / (2 * n + 2)]

    is_inside = abs(place[1:-1] - 0.5) <= 0.25
    obstacle = height * np.outer(is_inside, is_inside).ravel()
    x0 = np.maximum(np.tile(frame[0, 1:-1], n), obstacle)
    return _field(x0, obstacle, np.inf, outputs, size=1.0)


def sounding(n, seed):
    """Waveform inversion for the squared slowness of each cell, from 8 shots in a ring of 48."""
    rng = np.random.default_rng(seed)
    across, blur, centers = _differences(n), _blur(n, n / 50), _centers(n)
    absorption = 3j * np.maximum(abs(centers - 0.5).max(1) / 0.1 - 4, 0) ** 2
    wavenumber_squared = (6 * np.pi / n) ** 2 * (1 + absorption)
    angles = np.arange(48) * np.pi / 24
    ring = (n * (0.5 + 0.36 * np.array([np.cos(angles), np.sin(angles)]))).astype(int)
    sensors = ring[0] * n + ring[1]
    shots = np.zeros((n * n, 8), complex)
    shots[sensors[::6], range(8)] = 1

    def solve(x):
        factor = _factor(across.T @ across - sparse.diags(wavenumber_squared * blur(x)))
        return factor, factor.solve(shots)

    def inclusion():
        contrast = rng.uniform(-0.4, 0.5)
        return contrast * (np.linalg.norm(centers - rng.uniform(0.3, 0.7, 2), axis=1) < 0.11)

    data = solve(1 + sum(inclusion() for _ in range(5)))[1][sensors]

    def outputs(x):
        factor, waves = solve(x)
        error = waves[sensors] - data
        source = np.zeros(shots.shape, complex)
        source[sensors] = error.conj()
        slope = 2 * (wavenumber_squared * (factor.solve(source) * waves).sum(1)).real
        return [np.sum(abs(error) ** 2)], [blur(slope)]

    return _field(np.ones(n * n), 0.5, 2.0, outputs)


def emission(n, seed):
    """Emission tomography: the Poisson likelihood of `n` views, with a prior that keeps edges."""
    rng = np.random.default_rng(seed)
    across, centers = _differences(n), _centers(n) - 0.5
    views = []
    for angle in np.arange(n) * np.pi / n:
        detector, part = np.divmod((centers @ [np.cos(angle), np.sin(angle)] + 0.75) * n, 1)
        entries = np.r_[detector, detector + 1].astype(int), np.tile(range(n * n), 2)
        views.append(sparse.csr_matrix((np.r_[1 - part, part], entries), (2 * n, n * n)))
    projection = sparse.vstack(views).tocsr() / n

    def lesion():
        contrast = rng.uniform(-10, 80)
        return contrast * (np.linalg.norm(centers - rng.uniform(-0.2, 0.2, 2), axis=1) < 0.07)

    truth = 20.0 * (np.linalg.norm(centers / [0.42, 0.33], axis=1) < 1)
    truth += sum(lesion() for _ in range(6))
    counts = rng.poisson(projection @ truth + 0.5)

    def outputs(x):
        expected = projection @ x + 0.5
        jump = across @ x
        edge = np.hypot(jump, 1.0)
        misfit = np.sum(expected - counts + counts * np.log(np.maximum(counts, 1) / expected))
        slope = projection.T @ (1 - counts / expected) + 0.01 * across.T @ (jump / edge)
        return [misfit + 0.01 * edge.sum()], [slope]

    return _field(np.full(n * n, 10.0), 0.0, np.inf, outputs)


def heating(n, budget):
    """Steer a semilinear elliptic equation to a target, under limits on energy and overshoot."""
    across = _differences(n)
    laplacian = across.T @ across * (n + 1) ** 2
    a, b = (np.indices((n, n)).reshape(2, -1) + 1) / (n + 1)
    target = 2 * np.sin(2 * np.pi * a) * np.sin(np.pi * b) * np.exp(a) + 2 * (abs(b - 0.3) < 0.1)

    def outputs(source):
        state = np.zeros(n * n)
        for _ in range(30):  # Newton's method.
            factor = _factor(laplacian + sparse.diags(15 * state * state))
            step = factor.solve(laplacian @ state + 5 * state**3 - source)
            state = state - step
            if abs(step).max() < 1e-8:
                break
        peak = np.mean(np.exp(4 * state))
        adjoints = factor.solve(np.c_[2 * (state - target), np.exp(4 * state) / peak]).T / n**2
        misfit = np.mean((state - target) ** 2 + 1e-6 * source * source)
        values = [misfit, np.mean(source * source) / budget**2 - 1, np.log(peak) / 4 - 2.2]
        energy_slope = 2 * source / budget**2 / n**2
        return values, [adjoints[0] + 2e-6 * source / n**2, energy_slope, adjoints[1]]

    return _field(np.zeros(n * n), -600.0, 600.0, outputs)
