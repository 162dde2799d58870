"""Choosing step sizes: error control, the limits of stability, and the test for stiffness."""
