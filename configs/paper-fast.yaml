# The paper's model, tasks and schedule, computed faster: mixed precision, and several tasks in each pass.
# docs/performance.md estimates its days.
format_version: 1
base: paper

training:
  precision: bfloat16
  pack: true
  recompute_above: auto
