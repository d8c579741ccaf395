"""The names under which the two classifiers' results are stored and shown."""

OURS = "SOMTab float32"
OURS_BFLOAT16 = "SOMTab bfloat16"
THEIRS = "TabICLv2 float32"
THEIRS_BFLOAT16 = "TabICLv2 bfloat16"
THEIRS_DEFAULT = "TabICLv2 default precision"

RELEASE = "4f40fe9"
"""The first release, which training is measured against."""
