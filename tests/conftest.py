"""Settings for all tests."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
# Test workers already use every core, and threaded linear algebra would only compete with them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
