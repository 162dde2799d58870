"""The most that each count may be. Beyond these a run would exhaust its memory, or never end."""

MOST = {
    **dict.fromkeys(("starts", "wolves", "population"), 100_000),
    **dict.fromkeys(("iterations", "steps"), 10_000_000),
    **dict.fromkeys(("replicates", "draws", "warmup", "intervals", "last", "bins"), 1_000_000),
    **dict.fromkeys(("budget", "starts times steps"), 100_000_000),
    **dict.fromkeys(("cores", "chains"), 1024),
    **dict.fromkeys(("seeds", "processes"), 10_000),
    "timeout": 1_000_000,
    "seeds times budget": 1_000_000_000,
    "samples": 2**22,
    "runs": 2**32 - 1,
    "particles": 10_000_000,
    **dict.fromkeys(("filters", "paths"), 1_000_000),
    "The seed": 2**64 - 1,
}

# For a count at which work is only given up, and which people set high to mean never.
MOST_BEFORE_GIVING_UP = 10**18

# A projection, in lengths of its data; a control's horizon, in lengths of the model's span.
MOST_LENGTHS = 100_000
