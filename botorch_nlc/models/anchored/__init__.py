"""`AnchoredGP` and its parts.

Arrays here have a leading axis over `g` kernels, each of which serves `r` outputs and sees `n`
points in `k` variables. The first point is the anchor, at the origin.
"""
