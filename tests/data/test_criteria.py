import math

import numpy as np
import pytest
import torch

from torch_ekf.data import normalized_error, should_stop


def test_normalized_error_matches_numpy_and_skips_missing_targets():
    prediction, target = torch.randn(2, 30, 2, dtype=torch.float64)
    target[3, 1] = prediction[3, 1] = target[7, 0] = math.nan
    p, y = prediction.numpy(), target.numpy()
    expected = 100 * np.sqrt(np.nansum((p - y) ** 2) / np.nansum(y**2))
    assert normalized_error(prediction, target).item() == pytest.approx(expected, rel=1e-12)


def test_a_diverged_prediction_is_not_hidden():
    assert normalized_error(torch.tensor([1.0, math.nan]), torch.ones(2)).isnan()


def test_shapes_are_not_broadcast():
    with pytest.raises(ValueError, match="never broadcast"):
        normalized_error(torch.ones(4, 1), torch.ones(4))


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ([], False),
        ([2.0] * 20, False),
        ([2.0] * 21, True),
        ([2.02, *[9.0] * 19, 2.0], True),
        ([2.04] + [2.0] * 20, False),
        ([2.0] * 20 + [2.04], False),
        ([3.0] * 99, False),
        ([3.0] * 100, True),
        ([math.nan] * 50, False),
    ],
)
def test_stop_rule(errors, expected):
    assert should_stop(errors) is expected


def test_stop_rule_settings():
    assert should_stop([5.5, 5.0], goal=6, min_change=1, window=1)
    assert should_stop([50.0, 40.0], max_epochs=2)
    with pytest.raises(ValueError, match="at least 1"):
        should_stop([1.0], window=0)
