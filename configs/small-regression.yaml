# The regressor that ships in the package. It starts from the packaged classifier. docs/model-card.md has its scores.
format_version: 1
base: small
task: regression

run:
  init_from: packaged:small

stage1:
  steps: 700
  learning_rate: 4.0e-3

stage2:
  steps: 80
