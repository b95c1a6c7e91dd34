"""Start, tune and advance the chains of many problems, until each has converged."""
