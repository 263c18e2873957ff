"""Where to go next: the model, the step, its acceptance and the trust region."""
