"""`GradientGP` and its parts."""
