"""Ask, tell and run."""
