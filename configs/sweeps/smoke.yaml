# Three trials of a tiny model. It checks the machinery, and its ranking is noise.
format_version: 1
base: smoke
trials: 3

space:
  prior.graph_families: simplex
  prior.tail_regimes: simplex
  prior.mix: simplex

asha:
  scorings: 2

tables:
  max_context: 128
  max_queries: 128
  max_splits: 1
  n_estimators: 1
