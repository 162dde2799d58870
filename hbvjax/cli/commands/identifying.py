"""The command for structural identifiability."""

import re
from dataclasses import dataclass
from typing import Annotated

from typer import Option

import hbvjax
from hbvjax.cli.command import OnModel
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import Held
from hbvjax.cli.values import Texts, names
from hbvjax.common.errors import InputError
from hbvjax.expressions.tokens import canonical


@dataclass(kw_only=True)
class Identify(OnModel):
    """Which unknowns perfect data would determine. It reads no data."""

    observe: Annotated[Texts, Option(help="What is measured.", metavar="[COL=]EXPR")] = None
    free: Annotated[
        Texts, Option(help="The unknowns; by default [fit.free], or else all.", metavar="A,B")
    ] = None
    all: Annotated[
        bool, Option("--all", help="Take every parameter and initial value as unknown.")
    ] = False
    at: Held = None

    def run(self, call: Invocation) -> None:
        from hbvjax.fitting.structural.identify import default_unknowns, every_value
        from hbvjax.reporting.tables import cure_table

        if self.all and self.free:
            raise InputError("Give --all or --free, and not both.")
        model = self.load(call, self.at)
        given = [canonical(n) for one in self.free or () for n in names(one.partition("=")[0])]
        unknowns = every_value(model) if self.all else given
        if fixed := [canonical(one.partition("=")[0].strip()) for one in self.set or ()]:
            unknowns = unknowns or default_unknowns(model)
            unknowns = [name for name in unknowns if name not in fixed]
            if not unknowns:
                raise InputError("--set fixes every unknown, so there is nothing to identify.")
        outputs = [re.sub(r"^[^=<>!]*=(?!=)", "", one) for one in self.observe or ()]
        with call.working("Identifying"):
            result = hbvjax.identify(model, outputs, unknowns)
        call.publish(result)
        call.tabulate(result.to_frame(), most=len(result.unknowns))
        call.say(result.summary)
        if result.rank_with:
            call.say("")
            call.tabulate(cure_table(result))
        call.keep(result)
