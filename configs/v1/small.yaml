# `small-v1`: the first edition of `small`. Runs and corpora that began with it go on with it.
format_version: 1

run:
  checkpoint_every: 100
  eval_every: 400

workers:
  train: 1
  device: cpu
  prior: 1
  queue_mb: 64

model:
  width: 16
  heads: 2
  variable_blocks: 1
  variable_slots: 8
  sample_blocks: 1
  reader_blocks: 2
  reader_heads: 2
  mamba: {state: 16, head_size: 16}
  kernel: {enabled: true}

training:
  batch_size: 8
  micro_batch: 2

stage1:
  steps: 2000
  rows: [40, 512]
  features: [2, 30]
  context_fraction: [0.4, 0.85]
  learning_rate: 5.0e-3
  final_learning_rate: 1.0e-3

stage2:
  steps: 300
  rows: [160, 1400]
  features: [2, 60]
  context_fraction: [0.6, 0.85]
  learning_rate: 1.0e-3
  final_learning_rate: 0
  power: 1
