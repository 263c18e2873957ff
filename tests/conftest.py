import os

# One thread for each worker, set before torch and NumPy load.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENMDAO_REPORTS", "0")
