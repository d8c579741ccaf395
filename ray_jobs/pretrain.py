"""`ray job submit -- python ray_jobs/pretrain.py [RECIPE] [key=value ...]`, as `somtab pretrain`."""

import sys

from somtab.cli.main import main

if __name__ == "__main__":
    main(["pretrain", *sys.argv[1:]])
