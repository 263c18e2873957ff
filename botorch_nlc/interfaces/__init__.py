"""Translation from SciPy, Ax and OpenMDAO to `LocalOptimizer`."""
