"""An Ax experiment with gradients: the least material for a can of a given volume."""

from math import pi

from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.exceptions.core import OptimizationComplete

from botorch_nlc.interfaces.ax import best_trial, use_local_optimizer, with_gradients


def can(r, h):
    values = {"area": 2 * pi * r * (r + h), "volume": pi * r**2 * h, "slenderness": h / r}
    gradients = {
        "area": {"r": 2 * pi * (2 * r + h), "h": 2 * pi * r},
        "volume": {"r": 2 * pi * r * h, "h": pi * r**2},
        "slenderness": {"r": -h / r**2, "h": 1 / r},
    }
    return with_gradients(values, gradients)


client = Client()
client.configure_experiment(
    parameters=[
        RangeParameterConfig(name="r", parameter_type="float", bounds=(1, 10)),
        RangeParameterConfig(name="h", parameter_type="float", bounds=(1, 30)),
    ]
)
client.configure_optimization(objective="-area", outcome_constraints=["slenderness >= 3"])
use_local_optimizer(client, x0={"r": 5, "h": 10}, equalities={"volume": 330})

for _ in range(50):
    try:
        ((index, parameters),) = client.get_next_trials(1).items()
    except OptimizationComplete:
        break
    client.complete_trial(index, raw_data=can(**parameters))

best = best_trial(client)
print(best.message)
print(f"Trial {best.trial_index}: {best.parameters} gives {best.metrics}")
