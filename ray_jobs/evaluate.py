"""`somtab evaluate` as a Ray job: ray job submit -- python ray_jobs/evaluate.py DATA --out DIR"""

import sys

from somtab.cli.main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
