"""Synthetic classification tasks: DCH-TailMix (the paper's Appendix B) and the two priors of the ablation."""

from somtab.prior.sample import sample_task
from somtab.prior.task import Task

__all__ = ["Task", "sample_task"]
