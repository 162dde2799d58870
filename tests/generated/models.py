"""Random models of the kinds that papers have, and the many ways of writing each one down."""

import json
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

import hbvjax


class Move(NamedTuple):
    source: str | None
    target: str | None
    rate: str
    infection: bool = False


@dataclass
class Blueprint:
    """A model, with what its author knows of it. hbvjax is told only what a file would say."""

    initial: dict = field(default_factory=dict)
    parameters: dict = field(default_factory=dict)
    moves: list = field(default_factory=list)
    populations: list = field(default_factory=list)  # the susceptible class comes first in each
    strains: list = field(default_factory=list)  # the infected compartments of each
    closed: list = field(default_factory=list)  # the populations whose size never changes
    optional: list = field(default_factory=list)  # immune responses, which may be absent
    counters: list = field(default_factory=list)
    scales: bool = False  # the one population grows, and only its proportions can rest

    @property
    def infected(self):
        return [name for strain in self.strains for name in strain]


class _Builder:
    def __init__(self, seed):
        self.random, self.plan = np.random.default_rng(seed), Blueprint()
        self.pace = self.between(1e-3, 1e3)  # the rate of recovery, more or less
        self.plan.strains = [[] for _ in range(1 + self.maybe(0.3))]

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def maybe(self, chance=0.5):
        return bool(self.random.uniform() < chance)

    def named(self, stem, value):
        name = f"{stem}{len(self.plan.parameters)}"
        self.plan.parameters[name] = float(f"{value:.4g}")
        return name

    def rate(self, stem, low, high):
        return self.named(stem, self.pace * self.between(low, high))

    def move(self, *arguments):
        self.plan.moves.append(Move(*arguments))

    def population(self, tag, demography):
        """Everything but transmission. Returns the size, and each strain's entry and sources."""
        plan, size = self.plan, float(f"{self.between(1, 1e12):.3g}")
        members, courses = [f"S{tag}"], []
        immune = f"R{tag}" if self.maybe(0.6) else None
        fatal = demography != "closed" and demography != "balanced" and self.maybe()
        for number, strain in enumerate(plan.strains, start=1):
            exposed, ill, carrier = (f"{stage}{tag}{number}" for stage in "EIC")
            stages = [exposed] * self.maybe() + [ill] + [carrier] * self.maybe(0.3)
            leaving, after = self.rate("g", 0.3, 3), immune or members[0]
            if exposed in stages:
                self.move(exposed, ill, f"{self.rate('s', 0.1, 1e3)}*{exposed}")
            if carrier in stages:
                share = self.named("q", self.random.uniform(0.01, 0.3))
                self.move(ill, carrier, f"{share}*{leaving}*{ill}")
                self.move(carrier, after, f"{self.rate('c', 1e-3, 0.1)}*{carrier}")
                leaving = f"(1 - {share})*{leaving}"
            self.move(ill, after, f"{leaving}*{ill}")
            if fatal:
                self.move(ill, None, f"{self.rate('d', 1e-4, 0.3)}*{ill}")
            sources = f"({ill} + {self.named('k', 0.02)}*{carrier})" if carrier in stages else ill
            courses.append((stages[0], sources, ill))
            members += stages
            strain += stages
        if immune:
            members.append(immune)
            if self.maybe(0.8 if demography == "closed" else 0.4):
                self.move(immune, members[0], f"{self.rate('w', 1e-3, 1)}*{immune}")
        if self.maybe(0.25):
            members.append(f"V{tag}")
            self.move(members[0], members[-1], f"{self.rate('v', 1e-3, 0.1)}*{members[0]}")
            self.move(members[-1], members[0], f"{self.rate('u', 1e-2, 1)}*{members[-1]}")
        plan.populations.append(members)
        plan.initial |= dict.fromkeys(members, 0.0)
        plan.initial |= {ill: size * self.between(1e-6, 0.2) for _, _, ill in courses}
        start = 1 if demography in ("closed", "balanced", "growing") else self.between(0.01, 3)
        plan.initial[members[0]] = size * start
        if demography in ("closed", "balanced"):
            plan.closed.append(members)
        if demography != "closed":
            self.births_and_deaths(members, courses, demography, size)
        return size, courses

    def births_and_deaths(self, members, courses, demography, size):
        everyone, death = f"({' + '.join(members)})", self.rate("mu", 1e-6, 0.1)
        value = self.plan.parameters[death]
        if demography == "recruited":
            births = self.named("L", value * size)
        elif demography == "logistic":
            birth, capacity = self.named("b", value * self.between(2, 20)), self.named("K", size)
            births = f"{birth}*{everyone}/(1 + {everyone}/{capacity})"
        elif demography == "growing":
            births = f"{self.named('b', value * self.between(0.5, 3))}*{everyone}"
        else:
            births = f"{death}*{everyone}"
        if self.maybe(0.3):
            entry, _, ill = courses[0]
            vertical = f"{self.named('p', self.random.uniform(0.05, 0.4))}*{death}*{ill}"
            self.move(None, entry, vertical, True)
            births += f" - {vertical}"
        self.move(None, members[0], births)
        for name in members:
            self.move(name, None, f"{death}*{name}")

    def infect(self, target, size, entry, source, usual, over=None):
        """`usual` is the size of the source, were its whole population infectious."""
        strength = self.pace * self.between(0.2, 12)
        if over:
            force = f"{self.named('beta', strength * size / usual)}*{source}/({' + '.join(over)})"
        else:
            force = f"{self.named('beta', strength / usual)}*{source}"
            if self.maybe(0.4):
                force += f"/(1 + {self.named('a', self.between(0.1, 1e3) / usual)}*{source})"
        self.move(target, entry, f"{force}*{target}", True)

    def through_products(self, hosts, size, courses, frequency):
        """Virions or a reservoir, and perhaps an immune response."""
        plan = self.plan
        for number, (entry, sources, _) in enumerate(courses):
            name, decay, ratio = f"W{number + 1}", self.rate("e", 0.1, 1e3), self.between(1e-6, 1e6)
            self.move(None, name, f"{self.named('x', ratio * plan.parameters[decay])}*{sources}")
            self.move(name, None, f"{decay}*{name}")
            plan.initial[name] = size * ratio * self.between(1e-6, 10) * self.maybe(0.7)
            plan.strains[number].append(name)
            plan.populations.append([name])
            self.infect(hosts[0], size, entry, name, size * ratio, hosts if frequency else None)
        if not plan.closed and not plan.scales and self.maybe(0.4):
            ill, cells, decay = courses[0][2], self.between(1e-3, 1e6), self.rate("h", 0.01, 1)
            level = size * self.between(1e-8, 1e-2)
            self.move(None, "Z", f"{self.named('r', plan.parameters[decay] / level)}*{ill}*Z")
            self.move("Z", None, f"{decay}*Z")
            self.move(ill, None, f"{self.named('f', self.pace / cells)}*{ill}*Z")
            plan.initial["Z"] = cells
            plan.optional.append("Z")
            plan.populations.append(["Z"])

    def build(self):
        plan, kinds = self.plan, ["closed", "recruited", "recruited", "balanced", "logistic"]
        route = self.random.choice(
            ["direct", "product", "vector", "both"], p=[0.35, 0.3, 0.25, 0.1]
        )
        plan.scales = route in ("direct", "product") and self.maybe(0.15)
        size, courses = self.population("", "growing" if plan.scales else self.random.choice(kinds))
        hosts, frequency = plan.populations[0], plan.scales or self.maybe()
        if route == "direct" or self.maybe(0.2):
            for entry, sources, _ in courses:
                self.infect(hosts[0], size, entry, sources, size, hosts if frequency else None)
        if route in ("vector", "both"):
            count, others = self.population("v", self.random.choice(kinds))
            vectors, over = plan.populations[-1], hosts if frequency else None
            for (entry, sources, _), (theirs, biting, _) in zip(courses, others, strict=True):
                self.infect(hosts[0], size, entry, biting, count, over)
                self.infect(vectors[0], size, theirs, sources, size, over)
        if route in ("product", "both"):
            self.through_products(hosts, size, courses, frequency)
        return plan


def blueprint(seed):
    return _Builder(seed).build()


def _substituted(text, names, replacement):
    return re.sub(r"[A-Za-z]\w*", lambda m: replacement(m[0]) if m[0] in names else m[0], text)


def in_other_units(plan, members, factor):
    """One population counted in units that are `factor` times smaller."""
    moves = []
    for move in plan.moves:
        rate = _substituted(move.rate, members, lambda name: f"({name}/{factor!r})")
        is_theirs = move.source in members or move.target in members
        moves.append(move._replace(rate=f"{factor!r}*({rate})" if is_theirs else rate))
    initial = {
        name: value * factor if name in members else value for name, value in plan.initial.items()
    }
    return replace(plan, moves=moves, initial=initial)


def on_another_clock(plan, factor):
    return replace(plan, moves=[m._replace(rate=f"{factor!r}*({m.rate})") for m in plan.moves])


def with_a_counter(plan, random):
    """It takes in the dead of one class, or else counts cases."""
    moves, deaths = list(plan.moves), [m for m in plan.moves if m.source and not m.target]
    if deaths and random.uniform() < 0.6:
        chosen = deaths[random.integers(len(deaths))]
        moves[moves.index(chosen)] = chosen._replace(target="D")
    else:
        moves.append(Move(None, "D", next(move.rate for move in moves if move.infection)))
    return replace(plan, moves=moves, initial=plan.initial | {"D": 0.0}, counters=["D"])


def shuffled(plan, random):
    names = [str(name) for name in random.permutation(list(plan.initial))]
    moves = [plan.moves[index] for index in random.permutation(len(plan.moves))]
    return replace(plan, initial={name: plan.initial[name] for name in names}, moves=moves)


def with_numbers_typed_in(plan):
    """All but the rates of transmission, as people do for what they will not vary."""
    typed = {name: value for name, value in plan.parameters.items() if "beta" not in name}
    moves = [
        move._replace(rate=_substituted(move.rate, typed, lambda name: repr(typed[name])))
        for move in plan.moves
    ]
    kept = {name: value for name, value in plan.parameters.items() if name not in typed}
    return replace(plan, moves=moves, parameters=kept)


def _table(values):
    return "{ " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in values.items()) + " }"


def as_file(plan, equations=False):
    lines = [
        f"infected = {json.dumps(plan.infected)}",
        f"compartments = {_table(plan.initial)}",
        f"parameters = {_table(plan.parameters)}",
    ]
    if not equations:
        keys = ("from", "to", "rate", "infection")
        tables = (_table({k: v for k, v in zip(keys, m, strict=True) if v}) for m in plan.moves)
        return "\n".join([*lines, "flows = [", *(f"  {table}," for table in tables), "]", ""])
    lines.append("[equations]")
    for name in plan.initial:
        gains = "".join(f" + ({m.rate})" for m in plan.moves if m.target == name)
        losses = "".join(f" - ({m.rate})" for m in plan.moves if m.source == name)
        lines.append(f'{name} = "{(gains + losses).strip()}"')
    lines.append("[new_infections]")
    for name in plan.infected:
        if new := [m.rate for m in plan.moves if m.infection and m.target == name]:
            lines.append(f'{name} = "{" + ".join(new)}"')
    return "\n".join([*lines, ""])


def as_class(plan):
    def flows(self, t, x):
        values = {name: x[name] for name in [*plan.initial, *plan.parameters]}
        kinds = {True: hbvjax.Infection, False: hbvjax.Flow}
        return [
            kinds[m.infection](m.source, m.target, eval(m.rate, {}, values)) for m in plan.moves
        ]

    attributes = {"compartments": tuple(plan.initial), "infected": tuple(plan.infected)}
    attributes |= {"initial": plan.initial, "flows": flows, **plan.parameters}
    attributes["__annotations__"] = dict.fromkeys(plan.parameters, float)
    return type(hbvjax.Model)("Generated", (hbvjax.Model,), attributes)()


def disguised(seed):
    """A blueprint, and its file, in a random one of the forms above."""
    plan, random = blueprint(seed), np.random.default_rng([seed, 1])
    if random.uniform() < 0.3:
        members = plan.populations[random.integers(len(plan.populations))]
        plan = in_other_units(plan, members, float(10.0 ** random.integers(-6, 7)))
    if random.uniform() < 0.4:
        plan = with_a_counter(plan, random)
    if random.uniform() < 0.25:
        plan = with_numbers_typed_in(plan)
    if random.uniform() < 0.5:
        plan = shuffled(plan, random)
    return plan, as_file(plan, equations=random.uniform() < 0.5)
