"""A reporter that keeps what it is told, and a source of tasks with a bad one in it."""

import numpy as np


class Recorder:
    def __init__(self, stop_at=None):
        self.metrics, self.saved, self.stop_at = [], {}, stop_at

    def step(self, metrics):
        self.metrics.append(metrics)

    def checkpoint(self, learner):
        self.saved[learner.step] = learner.state_tensors()

    def should_stop(self):
        return len(self.metrics) + 1 == self.stop_at


def poisoned(steps, bad_steps, slot=0, value=np.nan):
    for batches in steps:
        for batch in batches:
            for X, address in zip(batch.X, batch.addresses, strict=True):
                if address.step in bad_steps and address.slot == slot:
                    X[0, 0] = value
        yield batches
