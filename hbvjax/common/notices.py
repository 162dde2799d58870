"""Warnings and verdicts as values. The code is for programs, and the text is for people."""

import enum
import inspect
import itertools
import warnings
from collections.abc import Iterable
from traceback import walk_stack
from typing import Self


class Verdict(enum.StrEnum):
    """A base for enums whose members equal their text, and print as it."""

    def __repr__(self) -> str:
        return repr(self.value)


class Code(Verdict):
    """What a warning is about. These are public, so one is never renamed."""

    # The process
    PRECISION_OVERRIDDEN = enum.auto()
    INTERRUPTED = enum.auto()
    CORES_ALREADY_SET = enum.auto()
    OPTION_IGNORED = enum.auto()
    # Reading files
    ENCODING_ASSUMED = enum.auto()
    DECIMAL_MARK_ASSUMED = enum.auto()
    PER_CENT_KEPT = enum.auto()
    SCALE_KEPT = enum.auto()
    DASH_IS_BLANK = enum.auto()
    DAY_NUMBERS_ASSUMED = enum.auto()
    ORIGIN_ASSUMED = enum.auto()
    TIME_UNIT_ASSUMED = enum.auto()
    ROWS_LEFT_OUT = enum.auto()
    COLUMNS_LEFT_OUT = enum.auto()
    EMPTY_COLUMN = enum.auto()
    HEADER_ASSUMED = enum.auto()
    LABELS_FILLED = enum.auto()
    MARKS_IGNORED = enum.auto()
    TIMES_ASSUMED = enum.auto()
    TOTAL_AMONG_PARTS = enum.auto()
    PARTS_MISSING = enum.auto()
    ROWS_COUNTED = enum.auto()
    REPEATS_KEPT = enum.auto()
    SERIES_EXTENDED = enum.auto()
    CONSTANT_ASSUMED = enum.auto()
    NOT_CONVERTED = enum.auto()
    INFECTIONS_PROPOSED = enum.auto()
    RENAMED = enum.auto()
    BLANK_COUNTS = enum.auto()
    UNCALCULATED = enum.auto()
    CENSORED = enum.auto()
    # Solving
    NEGATIVE_COMPARTMENT = enum.auto()
    LOST_IN_NOISE = enum.auto()
    NOT_A_NUMBER = enum.auto()
    SWITCH_NOT_DIFFERENTIATED = enum.auto()
    TIMING_UNKNOWN = enum.auto()
    TRUE_FROM_THE_START = enum.auto()
    SAMPLES_FAILED = enum.auto()
    JUMP_AT_START = enum.auto()
    DEPENDS_ON_TIME_UNIT = enum.auto()
    NOT_CONSERVED = enum.auto()
    NOISE_LEFT_OUT = enum.auto()
    COUNTS_ROUNDED = enum.auto()
    FLOW_BLOCKED = enum.auto()
    # Analysis
    CHECK_FAILED = enum.auto()
    IN_PROPORTIONS = enum.auto()
    HELD_IN_TIME = enum.auto()
    BRANCH_UNFINISHED = enum.auto()
    NO_R0 = enum.auto()
    STRUCTURE_UNCERTAIN = enum.auto()
    SEARCH_INCOMPLETE = enum.auto()
    NOT_ISOLATED = enum.auto()
    NOT_DIFFERENTIABLE = enum.auto()
    INDEX_UNDEFINED = enum.auto()
    PERIODIC = enum.auto()
    HOLDS_AT_THESE_VALUES = enum.auto()
    PRODUCTION_AS_INFECTION = enum.auto()
    SECTION_LEFT_OUT = enum.auto()
    # Fitting and control
    NOTE = enum.auto()
    RECONSTRUCTED_DATA = enum.auto()
    LONG_FIRST_INTERVAL = enum.auto()
    PERIOD_ASSUMED = enum.auto()
    RUNNING_TOTAL = enum.auto()
    WEIGHTED_LIKELIHOOD = enum.auto()
    MODEL_IS_ZERO = enum.auto()
    AUTOCORRELATED = enum.auto()
    OVERDISPERSED = enum.auto()
    TOO_FEW_POINTS = enum.auto()
    FIXED_BY_SET = enum.auto()
    METHOD_FAILED = enum.auto()
    NOT_CONVERGED = enum.auto()
    OTHER_OPTIMA = enum.auto()
    BEST_REACHED_ONCE = enum.auto()
    INACCURATE_SOLVE = enum.auto()
    ON_BOUND = enum.auto()
    UNDETERMINED = enum.auto()
    SHARED_VALUES_ONLY = enum.auto()
    FROM_PRIOR = enum.auto()
    SPREAD_UNDETERMINED = enum.auto()
    SAMPLING_ERROR = enum.auto()
    FILTER_COLLAPSED = enum.auto()
    PRIOR_CONFLICT = enum.auto()
    GRID_TOO_COARSE = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    METHOD_CHANGED = enum.auto()
    # Uncertainty
    INTERVAL_SET_BY_BOUNDS = enum.auto()
    PROFILE_UNFINISHED = enum.auto()
    BETTER_FIT_FOUND = enum.auto()
    BAND_WIDENED = enum.auto()
    DIVERGENCES = enum.auto()
    NOT_DIAGNOSED = enum.auto()
    DISTRIBUTION_CUT = enum.auto()
    UNCERTAIN_MOVES_FIT = enum.auto()


class Notice(str):
    """The text of a warning, with its `code`. Being text, it prints and compares as text."""

    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[Code, str]]:
        return type(self), (self.code, str(self))


def as_notice(text: str) -> Notice:
    """Give plain text the code of a user's own note. A Notice passes through."""
    return text if isinstance(text, Notice) else Notice(Code.NOTE, text)


def having(code: Code, notices: Iterable[Notice]) -> list[Notice]:
    """Select the notices that have this code."""
    return [notice for notice in notices if notice.code is code]


def warning_keys(notices: Iterable[Notice]) -> dict[str, list[str]]:
    """Return the `warnings` and `warning_codes` lists of a JSON result."""
    listed = list(notices)
    return {
        "warnings": [str(notice) for notice in listed],
        "warning_codes": [notice.code.value for notice in listed],
    }


class ModelWarning(UserWarning):
    """A result was computed, but it should be read with care. `code` says what it is about."""

    @property
    def code(self) -> Code:
        """A short fixed name, such as "negative_compartment"."""
        return as_notice(self.args[0]).code


def warn(notices: Iterable[Notice]) -> None:
    """Emit each notice as a ModelWarning, attributed to the user's line that called the package."""
    for notice in notices:
        names = (
            frame.f_globals.get("__name__", "") for frame, _ in walk_stack(inspect.currentframe())
        )
        depth = len(list(itertools.takewhile(lambda name: name.startswith("hbvjax."), names)))
        warnings.warn(ModelWarning(notice), stacklevel=depth + 1)


def notices_among(caught: Iterable[warnings.WarningMessage]) -> list[Notice]:
    """Extract the notices from what `warnings.catch_warnings` recorded."""
    ours = [one.message for one in caught if isinstance(one.message, ModelWarning)]
    return [Notice(warning.code, str(warning)) for warning in ours]
