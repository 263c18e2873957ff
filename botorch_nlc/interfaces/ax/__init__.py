"""An Ax generation node. Needs the extra `ax`.

Import this module before loading a saved client: that is what registers the node with Ax. It also
keeps Ax's own models from taking derivatives for outcomes; see `adapter.py`.
"""

from botorch_nlc.acquisition import input_constructors
from botorch_nlc.errors import extra

with extra("ax", "ax"):
    from ax.api.client import Client
    from ax.storage.botorch_modular_registry import register_acquisition_function
    from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

    from botorch_nlc.interfaces.ax import adapter
    from botorch_nlc.interfaces.ax.client import (
        best_trial,
        use_local_optimizer,
        warning_of_equalities,
    )
    from botorch_nlc.interfaces.ax.experiment import with_gradients
    from botorch_nlc.interfaces.ax.node import LocalOptimizerNode

__all__ = ["LocalOptimizerNode", "best_trial", "use_local_optimizer", "with_gradients"]

CORE_ENCODER_REGISTRY[LocalOptimizerNode] = LocalOptimizerNode._to_dict
CORE_DECODER_REGISTRY["botorch_nlc.LocalOptimizerNode"] = LocalOptimizerNode._from_dict
for _kind in input_constructors.CLASSES:  # So that a `BoTorchGenerator` with one can be saved.
    register_acquisition_function(_kind)
adapter.install()
Client.get_best_parameterization = warning_of_equalities(Client.get_best_parameterization)
