"""Optimal control, and the check of its adjoint equations."""
