# The model that ships in the package: a small SOMTab with the kernel head. docs/model-card.md has its scores.
format_version: 1

run:
  checkpoint_every: 250
  eval_every: 500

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
  steps: 3000
  rows: [96, 384]
  features: [2, 24]
  context_fraction: [0.5, 0.8]
  learning_rate: 5.0e-3

stage2:
  steps: 0
