"""The gradient of a simulation leads to the optimum of Betts's heated slab."""

import pytest

from verification.cases import slab


def test_the_slab_is_the_one_whose_optimum_is_published():
    cost = slab.least_cost_by_differences(nodes=10, pieces=1000)
    assert cost == pytest.approx(slab.PUBLISHED_OPTIMUM, rel=1e-5)


@pytest.mark.slow
def test_a_taped_simulation_finds_the_slabs_optimum():
    expected = slab.least_cost_by_differences(nodes=160, pieces=20)
    assert slab.least_cost(cells=10, pieces=20, steps=100) == pytest.approx(expected, rel=3e-4)
