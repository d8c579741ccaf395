# The paper, to the letter: 400,000 steps on four 40 GB A100s, about 23 days.
# Every key's default is the paper's value. `somtab config paper` prints them all.
format_version: 1

training:
  recompute_above: auto

# The paper allows an occasional duplicate column. Without this, about a quarter of the numerical columns are one.
prior:
  observation: {twin_noise: [0.2, 1.0]}
