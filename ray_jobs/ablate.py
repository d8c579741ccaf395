"""`somtab ablate` as a Ray job: ray job submit -- python ray_jobs/ablate.py [RECIPE] [key=value ...]"""

import sys

from somtab.cli.main import main

if __name__ == "__main__":
    main(["ablate", *sys.argv[1:]])
