"""The `hedgerow` command: argument parsing and wiring.

JAX is imported only once the arguments are parsed and the files are read.
"""
