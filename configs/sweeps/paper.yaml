# The two mixtures inside DCH-TailMix, with the paper's model and the budget of its ablation, on four GPUs a trial.
# The four bundled tables are too few for a choice this dear: add tables.data=FOLDER.
format_version: 1
base: paper
trials: 24
search: optuna

run:
  steps: 20000

space:
  prior.graph_families: simplex
  prior.tail_regimes: simplex
