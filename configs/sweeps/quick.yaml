# The three mixtures of the prior, on runs short enough for a laptop.
format_version: 1
base: quick
trials: 12

run:
  steps: 600

space:
  prior.graph_families: simplex
  prior.tail_regimes: simplex
  prior.mix: simplex
