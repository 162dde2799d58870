"""The boarding school's fit as one would write it without hbvjax: one start, and no checks."""

import sys

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares


def sir(y: np.ndarray, t: float, beta: float, gamma: float) -> list[float]:
    cases = beta * y[0] * y[1] / 763
    return [-cases, cases - gamma * y[1]]


def residuals(rates: np.ndarray, in_bed: np.ndarray) -> np.ndarray:
    return odeint(sir, [762, 1], np.arange(len(in_bed) + 1), tuple(rates))[1:, 1] - in_bed


if __name__ == "__main__":
    counts = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=1)
    print(least_squares(residuals, [1.7, 0.45], bounds=([0.1, 0.05], [5, 2]), args=(counts,)).x)
