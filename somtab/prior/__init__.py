"""Synthetic tasks: DCH-TailMix (the paper's Appendix B), the priors of its ablation, and those that we add."""

from somtab.prior.sample import sample_task
from somtab.prior.task import Task

__all__ = ["Task", "sample_task"]
