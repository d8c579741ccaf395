# `paper-v1`: the first edition of `paper`. Runs and corpora that began with it go on with it.
format_version: 1
