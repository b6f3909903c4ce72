"""Each record must satisfy its plant's equation at every step, and have its promised character."""

import numpy as np
import pytest
import torch
from numpy import pi, sin, tanh
from scipy import signal

from torch_ekf import data

PLANTS = [getattr(data, name) for name in data.__all__ if name.endswith("_plant")]
every_plant = pytest.mark.parametrize("plant", PLANTS)


def columns(plant, *args, **kwargs):
    return torch.cat(plant(*args, dtype=torch.float64, **kwargs), 1).numpy().T


def lag(series, steps=1):
    return np.concatenate([np.zeros(steps), series[: len(series) - steps]])


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-10)


def seeded(plant, seed, **kwargs):
    return plant(generator=torch.Generator().manual_seed(seed), **kwargs)


def test_wang_huang():
    x1, x2, x3, x4, x5, y = columns(data.wang_huang_plant, 2000)
    close(y, (x1 * x2 * x3 * x5 * (x3 - 1) + x4) / (1 + x2**2 + x3**2))
    close([x1, x2, x3, x5], [lag(y), lag(y, 2), lag(y, 3), lag(x4)])
    k = np.arange(1000)
    mixture = 0.3 * sin(pi * k / 25) + 0.1 * sin(pi * k / 32) + 0.6 * sin(pi * k / 10)
    u = np.select([k < 250, k < 500, k < 750], [sin(pi * k / 25), 1, -1], mixture)
    close(x4, np.tile(u, 2))


def test_outliers_move_only_their_share_of_the_targets():
    clean = columns(data.wang_huang_plant, 10_000)
    moved = columns(data.wang_huang_plant, 10_000, outliers=0.1, outlier_size=7) - clean
    assert not moved[:5].any()
    sizes, counts = np.unique(moved[5].round(9), return_counts=True)
    close(sizes, [-7, 0, 7])
    np.testing.assert_allclose(counts, [500, 9000, 500], atol=100)


def test_rubio_yu():
    x1, x2, x3, x4, u, *following = columns(data.rubio_yu_plant, 300, sample_time=0.02)
    t = 0.02 * np.arange(300)
    close([u, x4], [0.3 * sin(3 * pi * t) + 0.1 * sin(4 * pi * t) + 0.6 * sin(pi * t)] * 2)
    close(following[:3], [x1 * x2 * x3 / (1 + x1**2 + x2**2 + x3**2) + 2 * u, x1, x2])
    close([x1, x2, x3, x4], [lag(state) for state in following])


def test_fuzzy_example_1():
    y1, y2, u, y = columns(data.fuzzy_plant)
    close([y1, y2, u], [lag(y), lag(y, 2), sin(2 * pi * np.arange(3200) / 25)])
    close(y, y1 * y2 * (y1 - 0.5) / (1 + y1**2 + y2**2) + u)


def test_fuzzy_example_2():
    y1, y2, u, y = columns(data.fuzzy_plant, example=2)
    close([y1, y2, u], [lag(y), lag(y, 2), sin(2 * pi * np.arange(3200) / 200)])
    f = 0.6 * sin(pi * u) + 0.3 * sin(3 * pi * u) + 0.1 * sin(5 * pi * u)
    close(y, signal.lfilter([1], [1, -0.3, -0.6], f))


def test_nonlinear():
    u, y = columns(data.nonlinear_plant)
    y1 = lag(y)
    close(y, 1.3 * y1 - 0.6 * lag(y, 2) - 0.2 * y1**3 / (1 + y1**2) + 0.5 * tanh(2 * u))
    assert u.std() == pytest.approx(1, abs=0.1)
    linear = np.stack([lag(u, k) for k in range(50)], 1)
    assert (y - linear @ np.linalg.lstsq(linear, y, rcond=None)[0]).std() > 0.25 * y.std()


def test_switching():
    u, s, y = columns(data.switching_plant, 500, regimes=5)
    close(s, np.repeat([-1, -0.5, 0, 0.5, 1], 100))
    close(y, (0.5 + 0.3 * s) * lag(y) + 0.5 * sin(u + 2 * s))


def test_motor():
    u, y = columns(data.motor_plant)
    v = (y - lag(y)) / 0.01
    close(v, lag(v) + 0.01 * (u - lag(v) - 0.3 * tanh(10 * lag(v))))


def test_resonant():
    u, y = columns(data.resonant_plant)
    close(y, 1.94 * lag(y) - 0.98 * lag(y, 2) - 0.05 * tanh(lag(y)) + 0.05 * u)


@pytest.mark.parametrize("delay", [0, 8])
def test_delayed(delay):
    u, y = columns(data.delayed_plant, delay=delay)
    close(y, signal.lfilter([0.3], [1, -0.8], tanh(lag(u, delay))))


def test_coupled():
    u, w, a, b = columns(data.coupled_plant)
    close(a, 0.5 * lag(a) - 0.4 * tanh(lag(b)) + 0.5 * u)
    close(b, 0.9 * lag(b) + 0.2 * tanh(lag(a) + w))
    assert abs(np.corrcoef(u, w)[0, 1]) < 0.1


@every_plant
def test_long_records_stay_near_unit_scale(plant):
    _, y = plant(20_000)
    assert y.abs().max() < 10
    assert y.std(0).min() > 0.3


@every_plant
def test_a_generator_fixes_the_record_and_spares_the_global_one(plant):
    before = torch.get_rng_state()
    first, again, other = (seeded(plant, seed, noise=0.1) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(first, again, rtol=0, atol=0)
    assert not torch.equal(first[1], other[1])


@every_plant
def test_noise_reaches_only_the_targets(plant):
    (u, y), (noisy_u, noisy_y) = seeded(plant, 1), seeded(plant, 1, noise=0.1)
    assert torch.equal(u, noisy_u)
    bounded = plant is data.rubio_yu_plant
    assert (noisy_y - y).std() == pytest.approx(0.1 / 3**0.5 if bounded else 0.1, rel=0.1)
    assert ((noisy_y - y).abs().max() < 0.1001) == bounded


@every_plant
def test_the_dtype_only_rounds_the_record(plant):
    single, double = seeded(plant, 1, noise=0.1), seeded(plant, 1, noise=0.1, dtype=torch.float64)
    torch.testing.assert_close(single, tuple(part.float() for part in double), rtol=0, atol=0)


@every_plant
@pytest.mark.parametrize("bad", [{"steps": 0}, {"steps": 1e3}, {"noise": -1}, {"dtype": torch.int}])
def test_bad_common_arguments_are_refused(plant, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        plant(**bad)


@pytest.mark.parametrize(
    ("plant", "bad"),
    [
        (data.wang_huang_plant, {"outliers": 5}),
        (data.rubio_yu_plant, {"sample_time": 0}),
        (data.fuzzy_plant, {"example": 3}),
        (data.switching_plant, {"regimes": 1}),
        (data.switching_plant, {"steps": 3}),
        (data.delayed_plant, {"delay": -1}),
    ],
)
def test_bad_settings_are_refused(plant, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        plant(**bad)
