"""Train a small detector on a campaign's signals, and score it on other seeds.

    python scenarios/campaigns/train_detector.py [FOLDER]

The detector is a logistic regression that sees only reported voltages, and knows nothing of the
grid but the order of the houses. It gives no voltages. `subset-search` runs beside it.
"""

import sys
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w
from scipy.optimize import minimize
from scipy.special import expit

import feederguard
from feederguard.estimators import Estimate

TRAINING = Path(__file__).with_name("detector.toml")
TEST_SEEDS = [100, 101, 102, 103]
MEMORY = 0.8  # of the running mean, from one step to the next
RIDGE = 1e-3


class Features:
    """For each meter, step by step: how far it stands from its neighbours, now and of late."""

    def __init__(self):
        self.recent = 0.0

    def step(self, vm_pu):
        houses = np.lib.stride_tricks.sliding_window_view(np.pad(vm_pu, 2, mode="reflect"), 5)
        gap = 1000 * (vm_pu - np.median(houses, axis=1))
        spread = 1000 * (vm_pu - np.median(vm_pu))
        self.recent = MEMORY * self.recent + (1 - MEMORY) * np.array([gap, spread])
        return np.column_stack([np.ones(len(vm_pu)), *np.abs([gap, spread, *self.recent])])


def train(signals):
    """The weights that best tell the label `lying` from the features."""
    rows, labels = [], []
    for _, run in signals.groupby("run_id"):
        features = Features()
        for _, step in run.groupby("time_s"):
            rows.append(features.step(step["reported_vm_pu"].to_numpy()))
            labels.append(step["lying"].to_numpy())
    x, y = np.concatenate(rows), np.concatenate(labels)

    def loss(weights):
        odds = x @ weights
        return np.mean(np.logaddexp(0, odds) - y * odds) + RIDGE * weights[1:] @ weights[1:]

    return minimize(loss, np.zeros(x.shape[1])).x


class Detector:
    def __init__(self, weights, knowledge):
        self.weights, self.features = weights, Features()

    def step(self, readings):
        chance = expit(self.features.step(readings.vm_pu) @ self.weights)
        return Estimate(suspect=chance > 0.5, suspicion=chance)


def main(folder, training=TRAINING, test_seeds=TEST_SEEDS, **cluster):
    data = feederguard.run_campaign(training, folder / "training", **cluster)
    signals = data.signals(["run_id", "time_s", "reported_vm_pu", "lying"])
    print(f"Training on {len(signals):,} rows, {signals['lying'].mean():.0%} of them lies.")
    feederguard.register_estimator("learned", partial(Detector, train(signals)))

    campaign = tomllib.loads(training.read_text(encoding="utf-8"))
    test = {
        "scenario": str(training.resolve().parent / campaign["scenario"]),
        "seeds": test_seeds,
        "sweep": campaign["sweep"],
        "cases": {"methods": {"both": {"estimation.methods": ["learned", "subset-search"]}}},
    }
    (folder / "test.toml").write_text(tomli_w.dumps(test), encoding="utf-8")
    runs = feederguard.run_campaign(folder / "test.toml", folder / "test", **cluster).runs
    scores = runs.groupby("method")[["auc", "precision", "recall", "honest_accused_share"]].mean()
    print(f"Means over {runs['run_id'].nunique()} runs with other seeds:\n{scores.round(3)}")
    print(f"Report: {folder / 'test' / 'report.html'}")
    return scores


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "detector"))
