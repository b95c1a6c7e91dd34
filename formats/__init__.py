"""Users' files in, result files out. This package knows no model and does not import JAX."""
