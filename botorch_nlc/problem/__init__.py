"""What was asked: the problem, its scaling and noise, and the settings."""
