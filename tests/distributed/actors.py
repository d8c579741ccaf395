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
    """Keeps a long run from using a whole core. It never makes a step beyond `$SLOW_PRIOR_LAST_STEP`."""

    def make(self, wanted):
        while wanted[-1][0] > float(os.environ.get("SLOW_PRIOR_LAST_STEP", "inf")):
            time.sleep(1)
        time.sleep(0.2)
        return super().make(wanted)
