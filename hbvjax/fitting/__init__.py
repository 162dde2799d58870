"""Fitting a model to data.

A fit goes one way through these, and each imports only from those before it: settings, data,
observations, objective, problem.py, optimisers, search, assessment, fit.py.
"""
