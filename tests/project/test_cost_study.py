"""The study of the cost of null control."""

import numpy as np
import pytest

from verification.studies import cost


def test_the_fit_recovers_a_law():
    spans = np.array(cost.SPANS)
    norms = 3 / np.sqrt(spans) * np.exp(0.07 / spans)
    assert cost.fit(spans, norms) == pytest.approx((3, -0.5, 0.07))
    assert cost.fit(spans, norms, with_power=False).power == pytest.approx(0)


@pytest.mark.slow
def test_the_verified_norm_scales_with_the_diffusivity_and_is_near_the_least():
    fast, _ = cost.verified_norm(final_time=0.1, diffusivity=1)
    slow = cost.weighted_control(cost.problem(final_time=1, diffusivity=0.1)).control_norm
    assert slow == pytest.approx(np.sqrt(0.1) * fast, rel=1e-8)
    least, worst = cost.exact_norms(0.1, sines=(20, 40, 60))
    assert least < fast < 1.2 * least
    assert least < worst < 1.05 * least
