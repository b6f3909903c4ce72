"""Two gloo processes on loopback, launched once for all the cases."""

import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch

import torch_ekf as ekf
from tests import distributed_cases as cases

pytestmark = [
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.xdist_group("distributed"),
]


class Launch:
    def __init__(self, folder):
        self.folder = folder
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # These come first: they compile the kernels, and write checkpoints for the ranks.
            self.one = {name: case(folder) for name, case in cases.LIKE_ONE_PROCESS.items()}
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
        command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
        self.process = subprocess.run(
            [*command, "-m", "tests.distributed_cases", str(folder)],
            cwd=Path(__file__).parents[1],
            env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
            capture_output=True,
            text=True,
            check=False,
        )
        self.results = [torch.load(path) for path in sorted(folder.glob("rank?.pt"))]

    def ranks(self, name):
        assert [name in result for result in self.results] == [True, True], self.process.stderr
        return [result[name] for result in self.results]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    return Launch(tmp_path_factory.mktemp("ranks"))


def assert_alike(result, expected):
    for key in expected.keys() - {"checkpoint"}:
        torch.testing.assert_close(result[key], expected[key], rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(result["weights"], expected["weights"], rtol=0, atol=1e-9)


def test_the_processes_end_cleanly(launch):
    assert launch.process.returncode == 0, launch.process.stderr


@pytest.mark.parametrize("name", cases.LIKE_ONE_PROCESS)
def test_two_ranks_equal_one_process_with_all_the_data(launch, name):
    first, second = launch.ranks(name)
    assert torch.equal(first["weights"], second["weights"])
    assert torch.equal(first["P"], second["P"])
    assert first["stats"]["steps"] > 0
    assert_alike(first, launch.one[name])


def test_the_hard_cases_did_arise(launch):
    assert launch.ranks("dead zone")[0]["stats"]["gated_rows"] >= 4 * 6
    assert launch.ranks("NaN")[0]["stats"]["skipped_rows"] == 4 * 6
    assert launch.ranks("rollback")[0]["events"] == launch.ranks("rollback")[1]["events"] != []


def test_a_sharded_checkpoint_goes_on_in_one_process(launch):
    ends = []
    for result in (*launch.ranks("reshard"), launch.one["reshard"]):
        model = cases.mlp()
        opt = ekf.DEKF(model, "node")
        for owner, state in zip((model, opt), result["checkpoint"], strict=True):
            owner.load_state_dict(state)
        cases.take_steps(model, opt)
        ends.append(cases.outcome(model, opt))
    assert_alike(ends[0], ends[2])
    assert_alike(ends[1], ends[2])


def test_a_lightning_checkpoint_resumes_under_the_other_world_size(launch):
    unbroken = launch.one["Lightning streams"]
    assert_alike(launch.ranks("Lightning resumed")[0], unbroken)
    assert_alike(cases.lightning_streams(launch.folder, resume=True), unbroken)


def test_sharding_splits_p(launch):
    first, second = launch.ranks("traffic")
    whole = first["whole"]["entries"]
    assert first["sharded"]["entries"] + second["sharded"]["entries"] == whole
    assert max(first["sharded"]["entries"], second["sharded"]["entries"]) < 0.55 * whole


def test_the_bytes_sent_are_those_documented(launch):
    n, most_rows, all_rows = 27, 8, 12
    for result in launch.ranks("traffic"):
        assert result["whole"]["gathered"] == [16, 8 * most_rows * (n + 3)]
        assert result["whole"]["summed"] == []
        assert result["sharded"]["gathered"] == result["whole"]["gathered"]
        assert result["sharded"]["summed"] == [8 * all_rows**2, 8 * 2 * n, 8 * n]


def test_fit_gives_ranks_with_one_seed_other_rows(launch):
    first, second = launch.ranks("fit rows")
    assert torch.equal(first["weights"], second["weights"])
    assert len(torch.cat([first["seen"], second["seen"]]).unique(dim=0)) == 8


def test_fit_keeps_in_step_on_records_of_unequal_length(launch):
    first, second = launch.ranks("fit unequal records")
    assert torch.equal(first["weights"], second["weights"])
    assert first["stats"]["steps"] == 60


def test_distributed_false_trains_alone(launch):
    assert launch.ranks("alone") == [{"steps": 1}, {"steps": 2}]


def test_an_optimizer_made_before_the_group_is_refused(launch):
    assert all("before the process group" in r["error"] for r in launch.ranks("too early"))


def test_distributed_true_needs_a_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        ekf.GEKF(cases.mlp(), distributed=True)
