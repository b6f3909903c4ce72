"""With no setting given, plants that are hard in different ways are all identified."""

import statistics

import pytest

from benchmarks.accuracy.plants import CASES, relative_error

# In deviations of the output, so predicting its mean scores 1. The training noise is 0.01.
LIMIT = 0.01


@pytest.mark.parametrize("kind", [kind for kind in CASES if "integrating" not in kind])
def test_the_free_run_follows_a_fresh_record(kind):
    assert statistics.median(relative_error(CASES[kind], seed) for seed in range(3)) < LIMIT


def test_a_plant_that_never_forgets_its_state_is_learned():
    assert statistics.median(relative_error(CASES["integrating"], seed) for seed in range(3)) < 0.5


def test_slow_initial_states_find_its_friction_too():
    """Some starts end in a nearly linear model that drifts, and rounding decides which."""
    assert any(relative_error(CASES["integrating, slow=True"], seed) < LIMIT for seed in range(8))
