"""Is it solved: optimality, statuses and the check of gradients."""
