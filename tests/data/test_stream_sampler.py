import pytest
import torch
from torch.utils.data import DataLoader

from torch_ekf.data import StreamSampler


def ramp(length, start=0):
    return torch.arange(start, start + length, dtype=torch.float32)[:, None]


def test_stretches_are_aligned_consecutive_and_inside_one_record():
    us = [ramp(50), ramp(200, 1000)]
    sampler = StreamSampler(us, [-u for u in us], streams=5, trajectory=20, batches=200)
    u, y = (torch.cat(parts) for parts in zip(*sampler, strict=True))
    assert u.shape == (1000, 20, 1)
    assert torch.equal(y, -u)
    assert (u.diff(dim=1) == 1).all()
    assert (u[:, 0] < 1000).float().mean() == pytest.approx(0.2, abs=0.04)


def test_the_ends_of_a_record_are_not_starved():
    sampler = StreamSampler(ramp(400), ramp(400), streams=50, trajectory=100, batches=40)
    counts = torch.cat([u for u, _ in sampler]).flatten().long().bincount()
    assert len(counts) == 400
    assert counts.min() > 0.4 * counts.float().mean()


def test_in_a_data_loader_with_a_generator():
    def batches(seed):
        generator = torch.Generator().manual_seed(seed)
        sampler = StreamSampler(ramp(900), ramp(900), 3, 100, generator=generator)
        return torch.stack([u for u, _ in DataLoader(sampler, batch_size=None)])

    assert batches(0).shape == (3, 3, 100, 1)
    assert torch.equal(batches(0), batches(0))
    assert not torch.equal(batches(0), batches(1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ramp(10), ramp(9)), "same number of time steps"),
        (([ramp(10)], [ramp(10), ramp(10)]), "as many of each"),
        (([ramp(10), torch.zeros(10, 2)], [ramp(10), ramp(10)]), "same columns"),
        ((ramp(10), ramp(10), 2, 11), "shortest record"),
    ],
)
def test_bad_records(arguments, message):
    with pytest.raises(ValueError, match=message):
        StreamSampler(*arguments)


def test_a_scrap_of_a_record_does_not_shrink_the_default_trajectory():
    us = [ramp(3000), ramp(4, 5000)]
    with pytest.warns(RuntimeWarning, match="record 1.*trajectory=500"):
        sampler = StreamSampler(us, us, batches=50)
    assert all(u.shape[1] == 500 and u.max() < 3000 for u, _ in sampler)
