"""Is it solved: the KKT conditions, the distance to the answer, statuses, wrong gradients."""
