"""Prior actors that misbehave. They are a module of their own so that Ray's workers can import them."""

import os
import time

from somtab.distributed.tasks.prior_actor import PriorActor


class Raises(PriorActor):
    def make(self, wanted):
        if wanted[0][0] > 1:
            raise ArithmeticError("no such task")
        return super().make(wanted)


class Crashes(PriorActor):
    def make(self, wanted):
        os._exit(1)


class NeverStarts(PriorActor):
    def __init__(self, recipe):
        raise ImportError("no scipy on this node")


class Slow(PriorActor):
    def make(self, wanted):
        time.sleep(0.2)
        return super().make(wanted)
