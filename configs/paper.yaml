# The paper, to the letter: 400,000 steps on four 40 GB A100s, about 23 days.
# Every key's default is the paper's value, so there is nothing to set. `somtab config paper` prints them all.
format_version: 1
