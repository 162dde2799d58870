"""The command for the algebra."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import hbvjax
from hbvjax.cli.command import OnModel
from hbvjax.cli.invocation import Invocation
from hbvjax.cli.options import Held, Seed
from hbvjax.common.errors import InputError

if TYPE_CHECKING:
    from hbvjax.derivation.claims.verdicts import ClaimCheck


@dataclass(kw_only=True)
class Derive(OnModel):
    """R0, the equilibria, the indices and the costates as formulae, each one checked."""

    latex: Annotated[bool, Option("--latex", help="Print LaTeX in place of text.")] = False
    check: Annotated[Path | None, Option(help="Check your own formulae.", metavar="FILE")] = None
    seconds: Annotated[float, Option(help="The time limit for each formula.")] = 5.0
    at: Held = None
    seed: Seed = 0

    def run(self, call: Invocation) -> None:
        from hbvjax.files.loading import read_claims

        model = self.load(call, self.at)
        if self.check and self.latex:
            raise InputError("--latex prints our formulae, so it cannot go with --check.")
        if self.check:
            call.inputs.append(self.check)
            claims = read_claims(self.check)
            with call.working("Checking"):
                checked = hbvjax.check_claims(model, **claims, seed=self.seed)
            show_claims(call, checked)
            call.keep(checked)
            return
        with call.working("Deriving"):
            result = hbvjax.derive(model, seconds=self.seconds, seed=self.seed)
        call.publish(result)
        call.say(result.latex() if self.latex else str(result), wrap=False)
        call.keep(result)


def show_claims(call: Invocation, result: "ClaimCheck") -> None:
    call.publish(result)
    call.tabulate(result.to_frame().dropna(axis=1, how="all"), most=len(result.claims))
    for claim in (one for one in result.claims if one.verdict != "right"):
        call.say(f"{claim.name} is {claim.verdict}. {claim.message}")
        if claim.point and not claim.passed:
            values = ", ".join(f"{name} = {value:.10g}" for name, value in claim.point.items())
            what = (
                "It was tried at random points of time, state and costates, and fails at this one"
                if claim.name.startswith(("costates.", "laws."))
                else "The values of the parameters at which it fails"
            )
            call.say(f"    {what}: {values}")
    call.say("Every claim passed." if result.passed else "Not every claim passed.")
    call.fail_if(not result.passed)
