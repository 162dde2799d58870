"""A blueprint's R0 and equilibria by NumPy and SciPy alone, and how an analysis differs."""

import contextlib
import itertools

import numpy as np
from scipy import integrate, linalg, optimize


class _OutOfEvaluations(Exception):
    pass


class Oracle:
    def __init__(self, plan):
        self.plan = plan
        self.names = [name for name in plan.initial if name not in plan.counters]
        self.initial = np.array([plan.initial[name] for name in self.names])
        self.is_infected = self.mask(plan.infected)
        self.hosts = self.mask(plan.populations[0])
        self._code = compile(f"[{', '.join(move.rate for move in plan.moves)}]", "rates", "eval")
        ends = [[(m.target == n) - (m.source == n) for m in plan.moves] for n in self.names]
        self.effects = np.array(ends, float)
        self.new = (self.effects > 0) * np.array([move.infection for move in plan.moves])
        kept = [*plan.closed, *plan.populations[: int(plan.scales)]]
        self.totals = np.reshape([self.mask(members) for members in kept], (-1, len(self.names)))

    def mask(self, names):
        return np.isin(self.names, names)

    def fluxes(self, y):
        return np.array(
            eval(self._code, self.plan.parameters | dict(zip(self.names, y, strict=True)))
        )

    def rate(self, y):
        fluxes = self.fluxes(y)
        growth = (
            self.effects[self.hosts].sum(0) @ fluxes / y[self.hosts].sum()
            if self.plan.scales
            else 0
        )
        return self.effects @ fluxes - growth * y

    def gross(self, y):
        return np.abs(self.effects) @ np.abs(self.fluxes(y))

    def jacobian(self, function, y):
        return np.array([function(y + 1e-100j * step).imag * 1e100 for step in np.eye(len(y))]).T

    def integrated(self, start):
        """As far as a fixed effort takes it, in logarithms, so that no trough is too deep."""
        occupied, last, count = start > 0, [start], itertools.count()

        def slope(t, logs):
            y = np.zeros(len(start))
            y[occupied] = np.exp(np.clip(logs, -300, 300))
            last[0] = y
            if next(count) > 30_000:
                raise _OutOfEvaluations
            return self.rate(y)[occupied] / y[occupied]

        with contextlib.suppress(_OutOfEvaluations), np.errstate(all="ignore"):
            integrate.solve_ivp(
                slope, (0, 1e12), np.log(start[occupied]), "LSODA", rtol=1e-9, atol=1e-9
            )
        return last[0]

    def disease_free(self):
        """Without infection the populations are independent, so each is integrated alone."""
        rest = self.initial * ~self.is_infected * ~self.mask(self.plan.optional)
        hosts = [p for p in self.plan.populations if rest[self.mask(p)].any()]
        for members in hosts:
            rest[self.names.index(members[0])] += self.initial[
                self.mask(members) & self.is_infected
            ].sum()
        for members in hosts:
            own = self.mask([name for name in members if name[0] in "SV"])
            rest[own] = self._settled(rest, own)
        return rest

    def _settled(self, start, own):
        size = start[own].sum()

        def slope(t, shares):
            y = start.copy()
            y[own] = size * shares
            return self.rate(y)[own] / size

        # A conserved total would drift on rounding, if the time were far longer than needed.
        is_kept = self.totals[:, own].any()
        exchange = -np.trace(self.jacobian(self.rate, start)[np.ix_(own, own)])
        if is_kept and own.sum() == 1:
            return start[own]
        horizon = 1e2 / exchange if is_kept else 1e30
        solver = integrate.Radau(slope, 0, start[own] / size, horizon, rtol=1e-8, atol=1e-14)
        y = start.copy()
        while (
            solver.status == "running" and (np.abs(self.rate(y)) > 1e-14 * self.gross(y))[own].any()
        ):
            solver.step()
            y[own] = size * solver.y
        return y[own]

    def reproduction_numbers(self, rest):
        new = self.jacobian(lambda y: self.new @ self.fluxes(y), rest)
        transitions = new - self.jacobian(self.rate, rest)
        blocks = (np.ix_(own, own) for own in map(self.mask, self.plan.strains))
        return [
            np.abs(np.linalg.eigvals(new[b] @ np.linalg.inv(transitions[b]))).max() for b in blocks
        ]

    def polished(self, near):
        """The equilibrium near a state, with the same compartments occupied, or None."""
        occupied, wanted = near > 0, self.totals @ self.initial

        def whole(logs):
            y = np.zeros(len(near))
            y[occupied] = near[occupied] * np.exp(logs.clip(-50, 50))
            return y

        def residual(logs):
            y = whole(logs)
            return np.append(
                self.rate(y)[occupied] / self.gross(y)[occupied], self.totals @ y / wanted - 1
            )

        with np.errstate(all="ignore"):
            if not occupied.any() or not np.isfinite(residual(np.zeros(occupied.sum()))).all():
                return None
            found = optimize.least_squares(
                residual, np.zeros(occupied.sum()), xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=300
            )
        is_root = np.abs(found.fun).max() < 1e-13 and np.linalg.svd(found.jac)[1][-1] > 1e-9
        return whole(found.x) if is_root else None

    def endemic(self, rest):
        """Those that trajectories lead to, with each set of strains and responses present."""
        groups = [*self.plan.strains, *([name] for name in self.plan.optional)]
        typical = np.where(
            self.initial > 0, self.initial, 1e-6 * self.initial[self.initial > 0].min()
        )
        for present in itertools.product([False, True], repeat=len(groups)):
            absent = self.mask(
                [n for g, here in zip(groups, present, strict=True) if not here for n in g]
            )
            if (self.is_infected & ~absent).any():
                start = np.where(absent, 0.0, np.where(rest > 1e-9 * rest.max(), rest, typical))
                for total in self.totals:
                    start[total] *= self.initial[total].sum() / start[total].sum()
                if (found := self.polished(self.integrated(start))) is not None:
                    yield found

    def leading_eigenvalue(self, y):
        """As a share of the largest, along the directions that keep the totals."""
        units = np.where(y > 0, y, 1.0)
        jacobian = self.jacobian(self.rate, y)
        values = np.linalg.eigvals(linalg.matrix_balance(jacobian * units / units[:, None])[0])
        values = values[np.argsort(np.abs(values))][len(self.totals) :]
        return values.real.max() / np.abs(values).max()

    def vector(self, state):
        y = np.array([state.state[name] for name in self.names])
        return y * self.initial[self.hosts].sum() if state.proportions else y


def disagreements(plan, analysis):
    oracle, faults = Oracle(plan), []
    rest = oracle.disease_free()
    numbers = oracle.reproduction_numbers(rest)
    if not np.isclose(analysis.r0, max(numbers), rtol=1e-6):
        faults.append(f"R0 is {analysis.r0}, not {max(numbers)}")
    found = sorted(one.r0 for one in analysis.reproduction_numbers)
    if len(found) != len(numbers) or not np.allclose(found, sorted(numbers), rtol=1e-6):
        faults.append(f"The strains have {found}, not {sorted(numbers)}")
    scales = sum(m * rest[m].sum() for m in map(oracle.mask, plan.populations))
    if not (np.abs(oracle.vector(analysis.disease_free) - rest) <= 1e-6 * scales).all():
        faults.append(f"The disease-free state is {analysis.disease_free.state}, not {rest}")
    if analysis.disease_free.stable != (max(numbers) < 1):
        faults.append("The disease-free state's stability contradicts R0")

    given = [oracle.vector(state) for state in analysis.endemic]
    for state, y in zip(analysis.endemic, given, strict=True):
        totals_kept = np.allclose(oracle.totals @ y, oracle.totals @ oracle.initial, rtol=1e-8)
        if not (totals_kept and (np.abs(oracle.rate(y)) <= 1e-8 * oracle.gross(y)).all()):
            faults.append(f"{state.state} is no equilibrium")
        leading = oracle.leading_eigenvalue(y)
        if abs(leading) > 1e-11 and state.stable != (leading < 0):
            faults.append(f"{state.state} has the wrong stability")
        absent = [s for s in plan.strains if not y[oracle.mask(s)].any()]
        growth = [
            np.linalg.eigvals(oracle.jacobian(oracle.rate, y)[np.ix_(m, m)]).real.max()
            for m in map(oracle.mask, absent)
        ]
        # Where the vectors have died out, a strain falls into parts that are listed one by one.
        parts = [[one.r for one in state.invasion if set(one.infected) <= set(s)] for s in absent]
        if not all(parts) or [max(own) > 1 for own in parts] != [rate > 0 for rate in growth]:
            faults.append(f"{state.invasion} contradicts the growth rates {growth}")
    reached = list(oracle.endemic(rest))
    faults += [
        f"{y} is missed" for y in reached if not any(np.allclose(y, g, 1e-4, 0) for g in given)
    ]
    faults += [one.message for one in analysis.verification if one.passed is False]
    return faults, len(reached)
