"""Fits of a model to data, in the units, starts and bounds of their fields.

Unless a docstring names a source, the data are made up: the model at known parameters, with noise.
"""

import numpy as np

from benchmarks.simulations.adapters import bounded, from_casadi, symbolic

# The Hudson's Bay Company's pelts of 1900 to 1920, in thousands.
_HARES = """30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6
14.6 16.2 24.7"""
_LYNXES = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"


def _fit(x, residuals, x0, lower, upper, inequalities=()):
    import casadi as ca

    simulation = symbolic(x, ca.sumsqr(residuals) / 2, inequalities)
    return bounded(x0, lower, upper, simulation, residuals=from_casadi(x, residuals))


def _at(x, model, point):
    """The value of an expression in `x`."""
    import casadi as ca

    return ca.Function("model", [x], [model])(point).full().ravel()


def _march(rate, state, dt, steps):
    """The classical Runge-Kutta method."""
    for _ in range(steps):
        a = rate(state)
        b = rate(state + dt / 2 * a)
        c = rate(state + dt / 2 * b)
        state = state + dt / 6 * (a + 2 * b + 2 * c + rate(state + dt * c))
    return state


def pelts(logs):
    """Lotka and Volterra's equations on the counts of hares and lynxes, or on their logarithms."""
    import casadi as ca

    x = ca.SX.sym("x", 6)

    def rate(y):
        return y * ca.vertcat(x[0] - x[1] * y[1], x[3] * y[0] - x[2])

    state, residuals = x[4:], []
    for counts in np.array([_HARES.split(), _LYNXES.split()], float).T:
        residuals.append(ca.log(state / counts) if logs else state - counts)
        state = _march(rate, state, 0.2, 5)
    return _fit(x, ca.vertcat(*residuals), [0.7, 0.04, 0.7, 0.02, 30, 4], 0.0, np.inf)


def impedance(arcs, seed):
    """A battery's impedance from 10 mHz to 100 kHz, in SI units.

    The circuit has an inductance, a resistance, diffusion, and some depressed arcs.
    """
    import casadi as ca

    rng = np.random.default_rng(seed)
    frequency = 2 * np.pi * np.logspace(-2, 5, 50)
    x = ca.SX.sym("x", 3 + 3 * arcs)
    real = x[1] + x[2] / frequency**0.5
    imaginary = x[0] * frequency - x[2] / frequency**0.5
    for resistance, capacity, exponent in map(ca.vertsplit, ca.vertsplit(x[3:], 3)):
        size = resistance * capacity * ca.exp(exponent * np.log(frequency))
        a = 1 + size * ca.cos(exponent * np.pi / 2)
        b = size * ca.sin(exponent * np.pi / 2)
        real = real + resistance * a / (a**2 + b**2)
        imaginary = imaginary - resistance * b / (a**2 + b**2)
    model = ca.vertcat(real, imaginary)

    true_arcs = [[0.005, 0.15, 0.85], [0.012, 6.0, 0.78], [0.003, 0.004, 0.9]][:arcs]
    truth = np.r_[2e-7, 0.016, 0.003, np.ravel(true_arcs)]
    data = _at(x, model, truth)
    modulus = np.tile(np.hypot(*data.reshape(2, -1)), 2)
    residuals = (model - data) / modulus - rng.normal(0, 0.003, 100)

    is_exponent = np.r_[0, 0, 0, np.tile([0, 0, 1], arcs)] > 0
    guess = 10 ** np.round(np.log10(truth) + rng.normal(0, 0.3, len(truth)))
    x0 = np.where(is_exponent, 0.9, guess)
    return _fit(x, residuals, x0, 0.0, np.where(is_exponent, 1, np.inf))


def peaks(count, seed):
    """Overlapping pseudo-Voigt peaks on a sloping background, weighted as Poisson counts."""
    import casadi as ca

    rng = np.random.default_rng(seed)
    wavenumber = np.linspace(1000, 1100 + 60 * count, 60 * count)
    x = ca.SX.sym("x", 2 + 4 * count)
    model = x[0] + x[1] * (wavenumber - 1000)
    for height, center, width, share in map(ca.vertsplit, ca.vertsplit(x[2:], 4)):
        u = ((wavenumber - center) / width) ** 2
        model += height * (share / (1 + u) + (1 - share) * ca.exp(-np.log(2) * u))

    centers = 1080 + 60 * np.arange(count) + rng.normal(0, 10, count)
    heights = rng.uniform(2e3, 2e4, count)
    truth = np.c_[heights, centers, rng.uniform(12, 35, count), rng.uniform(0.2, 0.8, count)]
    data = rng.poisson(_at(x, model, np.r_[500, 0.4, truth.ravel()]))

    seen = np.interp(centers, wavenumber, data)
    guess = np.c_[seen, np.round(centers, -1), [20] * count, [0.5] * count]
    lower = np.r_[-np.inf, -np.inf, np.tile([0, -np.inf, 1, 0], count)]
    upper = np.r_[np.inf, np.inf, np.tile([np.inf, np.inf, np.inf, 1], count)]
    return _fit(x, (model - data) / data**0.5, np.r_[data.min(), 0, guess.ravel()], lower, upper)


def camera(views, seed):
    """A camera's focal lengths, center and distortion, and the pose of each view of a board."""
    import casadi as ca

    rng = np.random.default_rng(seed)
    x = ca.SX.sym("x", 6 + 6 * views)
    corners = (np.indices((6, 5)).reshape(2, -1) - [[2.5], [2]]) * 0.04
    board = ca.DM(np.r_[corners, np.zeros((1, 30))])
    pixels = []
    for pose in ca.vertsplit(x[6:], 6):
        skew = ca.skew(pose[:3])
        turn = 2 / (1 + ca.sumsqr(pose[:3])) * (skew + skew @ skew)
        p = board + turn @ board + ca.repmat(pose[3:], 1, 30)
        u, v = p[0, :] / p[2, :], p[1, :] / p[2, :]
        bend = 1 + x[4] * (u**2 + v**2) + x[5] * (u**2 + v**2) ** 2
        pixels += [(x[0] * u * bend + x[2]).T, (x[1] * v * bend + x[3]).T]
    model = ca.vertcat(*pixels)

    poses = rng.normal([0, 0, 0, 0, 0, 0.35], [0.2, 0.2, 0.2, 0.05, 0.04, 0.04], (views, 6))
    truth = np.r_[820, 815, 652, 371, -0.28, 0.09, poses.ravel()]
    data = _at(x, model, truth) + rng.normal(0, 0.3, 60 * views)
    x0 = np.r_[1000, 1000, 640, 360, 0, 0, np.tile([0, 0, 0, 0, 0, 0.5], views)]
    return _fit(x, model - data, x0, -np.inf, np.inf)


def epidemic(phases, seed):
    """An SEIR model with a rate of contact for each fortnight, on daily admissions.

    The reproduction number must end below 0.6.
    """
    import casadi as ca

    rng = np.random.default_rng(seed)
    people = 5e6
    x = ca.SX.sym("x", phases + 3)
    first, latent, sick = ca.vertsplit(x[phases:])
    state, admissions = ca.vertcat(people, first, first), []
    for day in range(14 * phases):

        def rate(y, contact=x[day // 14]):
            caught = contact * y[0] * y[2] / people
            return ca.vertcat(-caught, caught - y[1] / latent, y[1] / latent - y[2] / sick)

        state = _march(rate, state, 1.0, 1)
        admissions.append(0.03 * state[1] / latent)
    model = ca.vertcat(*admissions)

    truth = np.r_[0.6, 0.55, 0.21 + 0.06 * np.cos(np.arange(phases - 2) * 1.3), 150, 4, 5]
    data = rng.poisson(_at(x, model, truth))
    anscombe = 2 * (ca.sqrt(model + 0.375) - (data + 0.375) ** 0.5)
    residuals = ca.vertcat(anscombe, latent - 4.5, sick - 5.5)

    x0 = np.r_[np.full(phases, 0.3), 100, 5, 5]
    lower = np.r_[np.zeros(phases), 1, 1, 1]
    upper = np.r_[np.full(phases, 2), 1e4, 14, 14]
    return _fit(x, residuals, x0, lower, upper, [x[phases - 1] * sick * state[0] / people - 0.6])


def conduction(cells, seed):
    """The log conductivity of each cell of a rod, from its temperatures after two pulses."""
    import casadi as ca

    rng = np.random.default_rng(seed)
    x = ca.SX.sym("x", cells)
    conductance = ca.exp(x) * cells**2 * 2e-3
    matrix = ca.diag(1 + ca.vertcat(conductance, 0) + ca.vertcat(0, conductance))
    for i in range(cells):
        matrix[i, i + 1] = matrix[i + 1, i] = -conductance[i]
    factors = ca.ldl(matrix, False)

    temperature, readings = ca.SX.zeros(cells + 1, 2), []
    temperature[0, 0] = temperature[-1, 1] = cells
    for step in range(24):
        temperature = ca.ldl_solve(temperature, *factors)
        if step % 3 == 2:
            readings.append(ca.vec(temperature[:: cells // 10, :]))
    model = ca.vertcat(*readings)

    place = np.linspace(0, np.pi, cells)
    truth = 1 + sum(rng.normal() / n * np.sin(n * place + n) for n in range(1, 6))
    data = _at(x, model, truth)
    misfit = (model - data) / 0.01 + rng.normal(size=len(data))
    roughness = cells**0.5 / 3 * ca.diff(x)
    return _fit(x, ca.vertcat(misfit, roughness), np.zeros(cells), -4.0, 5.0)
