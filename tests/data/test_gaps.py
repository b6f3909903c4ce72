import torch

from torch_ekf.data.records import without_gaps


def test_a_gap_and_the_fifty_samples_after_it_are_not_scored():
    u, weight = torch.zeros(1, 200, 2), torch.full((1, 200, 3), 2.0)
    assert without_gaps(u, weight) is weight
    u[0, 20:25, 1] = torch.nan
    expected = weight.clone()
    expected[:, 20:75] = 0
    assert torch.equal(without_gaps(u, weight), expected)


def test_frequent_gaps_leave_the_rest_to_score():
    u = torch.zeros(1, 200, 1)
    u[0, ::10] = torch.nan
    assert torch.equal(without_gaps(u, None), u[..., 0].isfinite().float())
