"""How near a stored policy's gap must come to the one that its release recorded."""

import pytest

WIDEST_MARGIN = 0.05  # of the recorded gap, so that a poor estimate cannot confirm just anything


def check_same_gap(now, recorded):
    margin = 4 * (now.gap - now.low)  # an estimate may draw other paths than that release did
    margin = min(margin, WIDEST_MARGIN * recorded)
    assert now.gap == pytest.approx(recorded, rel=1e-4, abs=max(margin, 1e-9))
