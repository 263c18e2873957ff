"""The loop of tutorial 2. A test keeps the two the same."""

from botorch_nlc.acquisition import PenalizedConfidenceBound
from botorch_nlc.models import AnchoredGP
from botorch_nlc.optim import Enforcement, optimize_acqf_strong


def local_loop(simulate, state, bounds, constraints, max_evals, make_model=AnchoredGP, **options):
    x = state.start
    for _ in range(max_evals):
        state.update(x, *simulate(x.numpy()))
        if state.done:
            break
        model = make_model(*state.data, **state.model_options)
        acquisition = PenalizedConfidenceBound(model, constraints=constraints, maximize=False)
        candidate, _ = optimize_acqf_strong(
            acquisition,
            bounds,
            num_restarts=1,
            constraints=constraints,
            x_best=state.x_best,
            trust_region=state.trust_region,
            enforcement=Enforcement.immediate(),
            **options,
        )
        x = state.propose(model, candidate)
    return state
