"""What is doubtful about a problem before it is fitted."""

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice, as_notice
from hbvjax.fitting.settings.checked import FitSettings

from .grid import Observations


def problem_warnings(
    observations: Observations, note: str, settings: FitSettings
) -> tuple[Notice, ...]:
    notes, free = list(observations.notes), len(settings.free)
    if note:
        notes.append(as_notice(note))
    weighted = [one.column for one in settings.series if one.weight not in (None, 1)]
    if weighted and settings.family.is_likelihood:
        text = (
            f"Under a likelihood, the weights of {listing(weighted)} count each value as that many "
            "values. Above 1 they make intervals and standard errors too narrow, and below 1 too "
            "wide. Remove them: each series is weighed by its own noise."
        )
        notes.append(Notice(Code.WEIGHTED_LIKELIHOOD, text))
    points = observations.is_data.sum()
    if free - len(settings.priors) > points:
        text = (
            f"There are more free parameters ({free}) than data points ({points}), so "
            "the data cannot determine them all. Fix some of them, or add data."
        )
        notes.append(Notice(Code.TOO_FEW_POINTS, text))
    return tuple(notes)
