"""Kvaerno's implicit method of order 5, as diffrax has it. Its tile must hold one member."""

import diffrax
import jax
import optimistix
from jaxtyping import Array

from .field import Start
from .layout import Rows
from .stepper import TERM, Stepper


class Kvaerno5(Stepper):
    def solver(self, start: Start) -> diffrax.Kvaerno5:
        rtol, atol = jax.lax.stop_gradient((start.rtol, start.atol.min()))
        newton = diffrax.VeryChord(rtol=rtol, atol=atol, norm=optimistix.rms_norm)  # type: ignore[arg-type]
        return diffrax.Kvaerno5(root_finder=newton, scan_kind="bounded")

    def advance(self, t0: Array, t1: Array, y0: Rows, start: Start) -> Rows:
        solver = self.solver(start)
        state = solver.init(TERM, t0, t1, y0, start.tile)
        return solver.step(TERM, t0, t1, y0, start.tile, state, made_jump=True)[0]
