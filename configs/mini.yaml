# A small SOMTab with every extra layer and no kernel head. It ships as packaged:mini: see docs/model-card.md.
format_version: 1
base: quick

run:
  checkpoint_every: 250
  eval_every: 1200

workers:
  device: cpu

model:
  variable_blocks: 2
  sample_slots: 3
  reader_heads: 3

prior:
  records:
    group_rate: 0.08
    sharpness: [1.0, 35]
    imbalance: 1.5
    shapes: {nominal: 1.3}

training:
  batch_size: 8
  muon_momentum: 0.9
  recompute_above: 500000

stage1:
  steps: 3400
  rows: [96, 640]
  features: [2, 32]
  learning_rate: 2.5e-3
  final_learning_rate: 6.0e-4
  warmup: 0.01

stage2:
  steps: 200
  rows: [400, 5000]
  features: [2, 56]
  context_fraction: [0.7, 0.88]
  learning_rate: 6.0e-4
