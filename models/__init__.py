"""One package for each published model."""
