# A SOMTab that learns in about five minutes on two cores. docs/model-card.md has its scores.
format_version: 1

run:
  checkpoint_every: 400
  eval_every: 800

workers:
  train: 1
  device: auto
  prior: 1
  queue_mb: 32

model:
  width: 32
  heads: 2
  variable_blocks: 1
  variable_slots: 16
  sample_blocks: 1
  sample_slots: 2
  reader_blocks: 3
  reader_heads: 2
  mamba: {state: 16, head_size: 16}
  # These layers are not the paper's. quick-v2 is without them.
  extras: {column_codes: true, pairs: true, curves: true, context_size: true, votes: true}

# A fifth of the tasks come from the paper's prior. The rest are records, which a short run learns more from.
prior:
  preparation: context
  records: {share: 0.8, group_rate: 0.05, sharpness: [1.5, 40], mechanisms: {rules: 2.5, interactions: 1.5}}
  gaps: {rate: 0.1}
  observation: {twin_noise: [0.2, 1.0]}

# At this budget many small steps beat fewer large ones.
training:
  batch_size: 4
  micro_batch: 2
  start: structured
  muon_momentum: 0.85

stage1:
  steps: 1320
  rows: [96, 400]
  features: [2, 24]
  context_fraction: [0.5, 0.8]
  learning_rate: 3.0e-3
  final_learning_rate: 5.0e-4
  decay: polynomial
  power: 1

stage2:
  steps: 80
  rows: [300, 1500]
  features: [2, 32]
  context_fraction: [0.7, 0.85]
  learning_rate: 5.0e-4
  final_learning_rate: 0
  power: 1
