# `quick-v1`: the first edition of `quick`. Runs and corpora that began with it go on with it.
format_version: 1

run:
  checkpoint_every: 200
  eval_every: 400

workers:
  train: 1
  device: auto
  prior: 1
  queue_mb: 32

model:
  width: 32
  heads: 4
  variable_blocks: 1
  variable_slots: 16
  sample_blocks: 1
  reader_blocks: 3
  reader_heads: 4
  mamba: {state: 16, head_size: 16}

training:
  batch_size: 8
  micro_batch: 4

stage1:
  steps: 1200
  rows: [64, 256]
  features: [2, 20]
  context_fraction: [0.3, 0.9]
  learning_rate: 3.0e-3

stage2:
  steps: 200
  rows: [64, 256]
  features: [2, 20]
  learning_rate: 2.0e-4
  final_learning_rate: 2.0e-5
