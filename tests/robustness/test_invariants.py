"""Properties that hold for any data and settings. The examples are the same on every run."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.robustness import table
from tests.robustness.table import assert_healthy, assert_same_filter, weights

quick = settings(max_examples=4, deadline=None, derandomize=True, database=None)


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


seeds = st.integers(0, 2**20)
samples = st.integers(1, 20)  # past 16 samples there are more rows than weights
moderate = st.fixed_dictionaries(
    {"p0": powers(-2, 0), "r": powers(-2, 1), "q": st.just(0.0) | powers(-8, -3)}
)


def trained(case, seed, samples, **options):
    model = case.model(seed).double()
    opt = case.optimizer(model, **options)
    case.train(opt, range(seed, seed + 3), samples=samples)
    return model, opt


@table.every
@quick
@given(seed=seeds, samples=samples, p0=powers(-4, 4), r=powers(-6, 3), share=powers(-12, 0))
def test_p_stays_symmetric_and_definite(case, seed, samples, p0, r, share):
    assert_healthy(*trained(case, seed, samples, p0=p0, r=r, q=share * p0))


# The state filter starts from a variance of 1, whatever the scale of the rest.
@table.over(lambda case: case.name != "rtrl-state")
@quick
@given(seed=seeds, samples=samples, options=moderate, scale=powers(-6, 6))
def test_scaling_p0_r_and_q_together_changes_no_weight(case, seed, samples, options, scale):
    model, opt = trained(case, seed, samples, **options)
    scaled = trained(case, seed, samples, **{k: scale * v for k, v in options.items()})
    torch.testing.assert_close(weights(scaled[0]), weights(model), atol=1e-7, rtol=0)
    torch.testing.assert_close(scaled[1].covariance() / scale, opt.covariance())


@table.each_optimizer
@quick
@given(seed=seeds, samples=samples, options=moderate)
def test_the_backends_agree(case, seed, samples, options):
    pairs = [trained(case.on(backend), seed, samples, **options) for backend in ("torch", "auto")]
    assert_same_filter(*pairs, tolerance=1e-8)


# The sequential form of DEKF is an approximation that depends on the order.
@table.over(lambda case: case.name != "dekf-sequential")
@quick
@given(seed=seeds, options=moderate, order=samples.flatmap(lambda n: st.permutations(range(n))))
def test_the_order_of_the_rows_does_not_matter(case, seed, options, order):
    x, y = case.batch(seed, len(order), time=2)
    pairs = []
    for rows in (sorted(order), order):
        model = case.model(seed).double()
        pairs.append((model, case.optimizer(model, **options)))
        pairs[-1][1].update(x[rows], y[rows])
    assert_same_filter(*pairs, tolerance=1e-8)
