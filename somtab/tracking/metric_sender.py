"""The former name of `somtab.tracking.runs.MetricSender`."""

from somtab.tracking.runs import MetricSender

Courier = MetricSender
