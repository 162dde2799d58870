"""The contenders that `benchmark.py` runs, each in a process of its own."""
