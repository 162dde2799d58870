"""People with hepatitis B in Burkina Faso, 1997 to 2020, reconstructed from two sources.

Kiemtore et al. show their series only as a figure. This one is rebuilt from what they cite:
HBsAg prevalence (Lingani et al. 2018, doi:10.1186/s12889-018-5432-7) and the INSD censuses.
"""

import numpy as np

from hbvjax.common.notices import Code, Notice
from hbvjax.data.table import Table

# Pooled prevalence for 1996-2001 and 2012-2017, placed at the middle of each period.
_PREVALENCE = {1998.5: 0.1280, 2014.5: 0.1111}
_CENSUSES = {1996: 10_312_609, 2006: 14_017_262, 2019: 20_505_155}

CAVEAT = Notice(
    Code.RECONSTRUCTED_DATA,
    "The Burkina Faso series is reconstructed, not observed: HBsAg prevalence (Lingani et al. "
    "2018) times population (INSD censuses). It is smooth by construction, so its residuals are "
    "not sampling noise. Other estimates are far lower (WHO: about 1.09 million in 2022).",
)


def reconstructed_series() -> Table:
    """Return the yearly number infected, as prevalence times population."""
    years = np.arange(1997.0, 2021.0)
    prevalence = np.interp(years, list(_PREVALENCE), list(_PREVALENCE.values()))
    counted, logs = np.array(list(_CENSUSES)), np.log(list(_CENSUSES.values()))
    last_growth = (logs[-1] - logs[-2]) / (counted[-1] - counted[-2])
    logged = np.interp(years, counted, logs) + last_growth * np.maximum(years - counted[-1], 0)
    return Table(years, {"infected": np.round(prevalence * np.exp(logged))})
