"""The command that solves a model, or runs it with chance."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.command import OnModel
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import SolvingOptions, Until, panel_option
from hbvjax.cli.values import Texts
from hbvjax.common.errors import InputError, listing

if TYPE_CHECKING:
    import numpy as np

    from hbvjax.reporting.export import Bundle


_RUNS = 1000


def _times(start: float, until: float, step: float | None) -> "np.ndarray":
    import numpy as np

    from hbvjax.solve.simulate import MAX_TIMES

    if not start <= until < math.inf:
        raise InputError(
            f"--until {until:g} is not a time after the model's start, {start:g}. It is read on "
            "the model's own clock."
        )
    if step is None:
        step = 10.0 ** math.floor(math.log10((until - start) / 20)) if until > start else 1.0
    if not 0 < step < math.inf or (until - start) / step >= MAX_TIMES:
        raise InputError(f"--step must be positive, and give fewer than {MAX_TIMES:,} times.")
    count = math.ceil((until - start) / step - 1e-9)
    times = start + step * np.arange(count)
    return np.append(times.round(12).clip(start) if until < 1e15 else times, until)


def _outputs(model: "hbvjax.Model", texts: Texts) -> dict[str, str] | None:
    """Read outputs that may have names. A compartment with groups stands for all of them."""
    from hbvjax.model.groups import groups_of

    found: dict[str, str] = {}
    for text in texts or ():
        named = re.fullmatch(r"\s*([^=<>!]+?)\s*=(?!=)(.*)", text)
        own = {named[1]: named[2]} if named else {n: n for n in groups_of(model).expanded([text])}
        if clash := [n for n in own if n == "t" or found.get(n, own[n]) != own[n]]:
            raise InputError(f"--output has a column '{clash[0]}' already. Give another name.")
        found |= own
    return found or None


def _orders(
    model: "hbvjax.Model", times: "np.ndarray", options: "hbvjax.SolverOptions"
) -> list["Bundle"]:
    """Make the figure of a fractional model at several orders. Any other model has none."""
    import numpy as np

    from hbvjax.model.memory.fractional import derivative_of
    from hbvjax.reporting.exhibits import orders_exhibit
    from hbvjax.reporting.export import Bundle

    if derivative_of(model) is None:
        return []
    return [
        Bundle(
            "orders", {}, [orders_exhibit(model, np.linspace(times[0], times[-1], 201), options)]
        )
    ]


@dataclass(kw_only=True)
class Simulate(SolvingOptions, OnModel):
    """Solve the model, or run it many times with chance."""

    until: Until = None
    step: Annotated[float | None, Option(help="The time between outputs.")] = None
    output: Annotated[
        Texts, Option(help="Give these, in place of every compartment.", metavar="[NAME=]EXPR")
    ] = None
    rt: Annotated[bool, Option("--rt", help="Add the effective reproduction number.")] = False
    stochastic: Annotated[
        str | None, panel_option("Run it as a jump process: exact, tau or diffusion.", "Chance")
    ] = None
    runs: Annotated[
        int | None,
        panel_option(f"How many runs ({_RUNS}). With noise, this alone will do.", "Chance"),
    ] = None
    seed: Annotated[int, panel_option("The same seed gives the same runs.", "Chance")] = 0

    def run(self, call: Invocation) -> None:
        model = self.load(call)
        start, end = model.span
        times = _times(start, end if self.until is None else self.until, self.step)
        if self.stochastic is None and self.runs is None:
            self._solve(call, model, times)
        else:
            self._sample(call, model, times)

    def _sample(self, call: Invocation, model: "hbvjax.Model", times: "np.ndarray") -> None:
        from hbvjax.reporting.monte_carlo import run_lines, run_table

        unused = {
            "--rt": self.rt,
            "--solver": self.solver,
            "--rtol": self.rtol,
            "--atol": self.atol,
        }
        if given := listing(option for option, value in unused.items() if value):
            raise InputError(f"Stochastic runs take none of: {given}. Leave that out.")
        with call.working("Simulating") as update:
            result = hbvjax.simulate_stochastic(
                model,
                times,
                method=self.stochastic,
                runs=_RUNS if self.runs is None else self.runs,
                seed=self.seed,
                outputs=_outputs(model, self.output),
                max_step=self.max_step,
                max_steps=self.max_steps,
                progress=lambda _, done: update(None, done),
            )
        call.publish(result)
        if not self.json:
            call.say("The mean of each output, and in brackets its central 95%:\n")
            call.tabulate(run_table(result), most=30)
        call.say("\n".join(run_lines(result)))
        call.keep(result)

    def _solve(self, call: Invocation, model: "hbvjax.Model", times: "np.ndarray") -> None:
        options = self.solver_options()
        result = hbvjax.simulate(model, times, outputs=_outputs(model, self.output), solver=options)
        call.publish(result)
        table, extras = result.to_frame(), []
        if self.rt:
            effective = hbvjax.effective_reproduction(model, times, solver=options)
            call.publish({"rt": effective.rt, "infections": effective.infections})
            table = table.join(effective.to_frame().drop(columns="t"), rsuffix=" (effective)")
            extras.append(effective)
        call.tabulate(table, most=30)
        call.say(f"Solved by the {result.solver} solver.")
        call.keep(result, *extras, *(_orders(model, times, options) if self.out else ()))
