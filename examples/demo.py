"""Hock-Schittkowski 100, seven variables and four nonlinear constraints, beside SLSQP."""

import numpy as np
import torch
from scipy.optimize import NonlinearConstraint, minimize

import botorch_nlc

OPTIMUM = 680.6300573


def outputs(x):
    """The objective, then four constraints that must be at most zero."""
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return torch.stack(
        [
            first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ]
    )


def solve(method, options):
    """The result, the evaluations until the optimum was first reached, and those in all."""
    seen = {}

    def simulate(x):
        if x.tobytes() not in seen:
            point = torch.tensor(x)
            jacobian = torch.autograd.functional.jacobian(outputs, point)
            seen[x.tobytes()] = outputs(point).numpy(), jacobian.numpy()
        return [part.copy() for part in seen[x.tobytes()]]

    result = minimize(
        lambda x: simulate(x)[0][0],
        [1.0, 2, 0, 4, 0, 1, 1],
        jac=lambda x: simulate(x)[1][0],
        constraints=NonlinearConstraint(
            lambda x: simulate(x)[0][1:], -np.inf, 0, jac=lambda x: simulate(x)[1][1:]
        ),
        method=method,
        options=options,
    )
    solved = [y[0] < OPTIMUM * (1 + 1e-6) and y[1:].max() < 1e-6 for y, _ in seen.values()]
    return result, solved.index(True) + 1 if any(solved) else None, len(seen)


if __name__ == "__main__":
    runs = {
        "botorch_nlc": solve(botorch_nlc.minimize, {"disp": True}),
        "SLSQP": solve("SLSQP", {"ftol": 1e-8}),
    }
    print(f"\nHock-Schittkowski 100, whose optimum is {OPTIMUM}")
    print(f"{'':12} {'objective':>12} {'evaluations to reach it':>24} {'to stop':>8}")
    for name, (result, reached, spent) in runs.items():
        print(f"{name:12} {result.fun:12.7f} {reached!s:>24} {spent:8}")
