"""Compiling JAX functions on other threads, and caching the machine code between runs."""
