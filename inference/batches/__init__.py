"""Fit many inputs, here or on a cluster, and keep track of those that are finished."""
