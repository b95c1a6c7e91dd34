"""The `hedgerow` command: argument parsing and wiring.

JAX is imported only once the arguments are parsed and the files are read.
"""

import os

# Before NumPy loads. Its idle threads would otherwise spin on the cores that the chains need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
