"""`somtab sweep` as a Ray job: ray job submit -- python ray_jobs/sweep.py [SWEEP] [key=value ...]"""

import sys

from somtab.cli.main import main

if __name__ == "__main__":
    main(["sweep", *sys.argv[1:]])
