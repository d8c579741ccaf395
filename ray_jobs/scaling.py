"""`somtab scaling` as a Ray job: ray job submit -- python ray_jobs/scaling.py [RECIPE] [key=value ...]"""

import sys

from somtab.cli.main import main

if __name__ == "__main__":
    main(["scaling", *sys.argv[1:]])
