import os

os.environ.setdefault("MPLBACKEND", "Agg")

# The matrices here are small, and pytest's workers already use every core. This must come before
# NumPy is imported.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
