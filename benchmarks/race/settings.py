"""Each runner's settings: what was tried, how it scored, and so what the race uses.

`python -m benchmarks.race.tune` repeats the search. A trial trains from seed 0 on the first 80% of
the training data, and is scored on the rest; no test data is involved. Trials are short, which
favours settings that start quickly.

For that reason the wash-outs are set from the plants instead. In a model fitted to training data,
the error left by a zero initial state is 0.37 mV after 160 samples and 0.11 mV after 200 on
Silverbox; on Wiener-Hammerstein it is 0.45 mV after 80 and 0.06 mV after 100.

On kin8nm every runner gets to a good model, so there a trial's score is the CPU time that this
takes on the hold-out: the median of three seeds.
"""

from math import inf
from typing import Any, NamedTuple


class Search(NamedTuple):
    seconds: float  # CPU time of one trial.
    fixed: dict[str, Any]
    trials: list[tuple[dict[str, Any], float]]  # Settings, and the hold-out RMSE they gave.
    by_time: bool = False  # The scores are instead the seconds to a good model.

    def best(self) -> dict[str, Any]:
        return self.fixed | min(self.trials, key=lambda trial: trial[1])[0]


SEARCHES = {
    ("silverbox", "adam"): Search(
        15,
        {"washout": 200, "length": 100, "batch": 64},
        [
            ({"lr": 3e-3}, 23.06),
            ({"lr": 1e-2}, 18.6),
            ({"lr": 3e-2}, 4.11),
            # 0.1 scores 3.291 in a trial, but diverges in a run of 300 s.
        ],
    ),
    ("silverbox", "lbfgs"): Search(
        18,
        {"washout": 200},
        [
            ({"history": 20, "length": 100}, 1.291),
            ({"history": 100, "length": 100}, 1.526),
            ({"history": 100, "length": 50}, 3.952),
        ],
    ),
    ("silverbox", "lm"): Search(
        15,
        {"washout": 220},
        [
            ({"lr": 1.0, "batch": 64, "length": 16}, 0.2306),
            ({"lr": 1.0, "batch": 256, "length": 4}, 0.2517),
            ({"lr": 1.0, "batch": 256, "length": 16}, 0.5298),
            ({"lr": 0.5, "batch": 256, "length": 4}, 0.2078),
            ({"lr": 1.0, "batch": 256, "length": 4, "dtype": "float32"}, 0.2762),
        ],
    ),
    ("silverbox", "jax-sysid"): Search(
        25,
        {},
        [
            ({"adam_epochs": 0, "memory": 10}, 0.4546),
            ({"adam_epochs": 0, "memory": 100}, 0.2506),
            ({"adam_epochs": 0, "memory": 100, "samples": 20_000}, 0.224),
            ({"adam_epochs": 200, "memory": 100, "samples": 20_000}, 0.2713),
        ],
    ),
    ("silverbox", "ekf"): Search(
        30,
        {},
        [
            ({"steps": 4000, "runs": 4, "batch": 32}, 0.2163),
            ({"steps": 1500, "runs": 4, "batch": 64}, 0.2103),
            ({"steps": 1000, "runs": 5, "batch": 32, "trajectory": 250}, 0.2109),
            ({"steps": 10_000, "runs": 3, "batch": 16}, 0.2116),
        ],
    ),
    ("wiener_hammerstein", "adam"): Search(
        15,
        {"washout": 100, "length": 60},
        [
            ({"lr": 3e-3, "batch": 128}, 33.73),
            ({"lr": 1e-2, "batch": 128}, 22.95),
            ({"lr": 3e-2, "batch": 128}, 23.05),
            ({"lr": 1e-2, "batch": 32}, 25.16),
        ],
    ),
    ("wiener_hammerstein", "lbfgs"): Search(
        18,
        {"washout": 100},
        [
            ({"history": 20, "length": 100}, 23.48),
            ({"history": 100, "length": 100}, 23.69),
            ({"history": 100, "length": 100, "dtype": "float32"}, 22.84),
        ],
    ),
    ("wiener_hammerstein", "lm"): Search(
        25,
        {"washout": 100},
        [
            ({"lr": 1.0, "batch": 128, "length": 8}, 0.5347),
            ({"lr": 1.0, "batch": 512, "length": 2}, 4.206),
            ({"lr": 1.0, "batch": 256, "length": 8}, 2.158),
            ({"lr": 0.5, "batch": 128, "length": 8}, 1.671),
            ({"lr": 1.0, "batch": 256, "length": 8, "dtype": "float32"}, 1.276),
        ],
    ),
    ("wiener_hammerstein", "jax-sysid"): Search(
        25,
        {},
        [
            ({"adam_epochs": 0, "memory": 100}, 18.84),
            ({"adam_epochs": 0, "memory": 10, "samples": 20_000}, 5.807),
            ({"adam_epochs": 0, "memory": 100, "samples": 20_000}, 6.14),
            ({"adam_epochs": 200, "memory": 100, "samples": 20_000}, 5.479),
        ],
    ),
    ("wiener_hammerstein", "ekf"): Search(
        60,
        {},
        [
            ({"steps": 1500, "runs": 4, "batch": 64, "trajectory": 150}, 0.286),
            ({"steps": 1500, "runs": 4, "batch": 64, "trajectory": 150, "q": 3e-8}, 0.3342),
            ({"steps": 3000, "runs": 4, "batch": 32, "trajectory": 250}, 0.3175),
            ({"steps": 9000, "runs": 3, "batch": 16, "trajectory": 250}, 0.3112),
        ],
    ),
    ("cascaded_tanks_recipe", "adam"): Search(
        3,
        {"washout": 50, "length": 80, "batch": 32},
        [({"lr": 3e-3}, 1.323), ({"lr": 1e-2}, 1.1), ({"lr": 3e-2}, 1.087)],
    ),
    ("cascaded_tanks_recipe", "lbfgs"): Search(
        3,
        {"washout": 50, "length": 40, "history": 20},
        [({"penalty": 1e-5}, 1.383), ({"penalty": 1e-4}, 0.9379), ({"penalty": 1e-3}, 1.305)],
    ),
    ("cascaded_tanks_recipe", "lm"): Search(
        3,
        {"washout": 50},
        [
            ({"lr": 1.0, "batch": 64, "length": 8}, 3.033),
            ({"lr": 0.3, "batch": 64, "length": 8}, 1.883),
            ({"lr": 0.3, "batch": 16, "length": 40}, 1.25),
        ],
    ),
    ("cascaded_tanks_recipe", "jax-sysid"): Search(
        5,
        {"adam_epochs": 0, "memory": 100},
        [({"rho_th": 1e-5}, 1.534), ({"rho_th": 1e-4}, 1.024), ({"rho_th": 1e-3}, 0.9672)],
    ),
    ("gru", "adam"): Search(
        6,
        {"washout": 150},
        [
            ({"lr": 1e-2, "batch": 32, "length": 150}, 25.12),
            ({"lr": 3e-2, "batch": 32, "length": 150}, 5.29),
            ({"lr": 3e-2, "batch": 128, "length": 50}, 4.79),
        ],
    ),
    ("lstm", "adam"): Search(
        6,
        {"washout": 150},
        [
            ({"lr": 3e-3, "batch": 16, "length": 150}, 2.249),
            ({"lr": 1e-2, "batch": 16, "length": 150}, 1.136),
            ({"lr": 3e-2, "batch": 16, "length": 150}, 0.9484),
            ({"lr": 1e-2, "batch": 64, "length": 150}, 2.174),
        ],
    ),
    ("kin8nm", "adam"): Search(
        2.5,
        {},
        [
            ({"lr": 3e-2, "batch": 512, "steps": 2500}, inf),
            ({"lr": 3e-2, "batch": 1024, "steps": 2000}, 1.00),
            ({"lr": 6e-2, "batch": 1024, "steps": 1600}, 0.88),
            ({"lr": 6e-2, "batch": 2048, "steps": 1200}, 1.16),
            ({"lr": 1e-1, "batch": 2048, "steps": 900}, 0.72),
            ({"lr": 1e-1, "batch": 2048, "steps": 600}, 2.10),
            ({"lr": 2e-1, "batch": 2048, "steps": 700}, inf),
        ],
        by_time=True,
    ),
    ("kin8nm", "lbfgs"): Search(
        2.5,
        {"dtype": "float32"},
        [
            ({"history": 20, "penalty": 1e-4}, 0.97),
            ({"history": 50, "penalty": 1e-4}, 0.64),
            ({"history": 50, "penalty": 1e-5}, 0.69),
            ({"history": 100, "penalty": 1e-4}, 0.62),
            ({"history": 100, "penalty": 3e-5}, 0.66),
        ],
        by_time=True,
    ),
    ("kin8nm", "lm"): Search(
        2.5,
        {"dtype": "float32"},
        [
            ({"lr": 1.0, "batch": 10_000}, 1.04),
            ({"lr": 0.5, "batch": 2_900}, 0.62),
            ({"lr": 0.6, "batch": 1_900}, 0.54),
            ({"lr": 0.3, "batch": 1_900}, 0.45),
            ({"lr": 0.3, "batch": 1_400}, 0.52),
            ({"lr": 0.15, "batch": 1_900}, 0.78),
        ],
        by_time=True,
    ),
    ("kin8nm", "ekf"): Search(
        2.5,
        {"dtype": "float32"},
        [
            ({"steps": 1600, "batch": 16}, 0.71),
            ({"steps": 750, "batch": 32}, 0.26),
            ({"steps": 750, "batch": 32, "p0": 1.0}, 0.21),
            ({"steps": 625, "batch": 48}, 0.28),
            ({"steps": 625, "batch": 48, "p0": 1.0}, 0.26),
        ],
        by_time=True,
    ),
}

# Keyword arguments of each runner's `run`, by (task, runner). These are the race's entries.
CHOSEN = {entry: search.best() for entry, search in SEARCHES.items()}
for (task, runner), settings in list(CHOSEN.items()):
    settings.pop("runs", None)  # the budget decides
    if task in ("silverbox", "wiener_hammerstein"):  # a recipe's network is not searched again
        CHOSEN[f"{task}_recipe", runner] = settings
for task in "gru", "lstm":  # one call of `fit`, with default settings
    CHOSEN[task, "ekf"] = {"steps": 10_000, "runs": 1}
CHOSEN["cascaded_tanks_recipe", "ekf"] = {"steps": 3000, "runs": 1}  # as in the recipe
