"""Trajectories, batches and devices. The only layer that calls diffrax."""
