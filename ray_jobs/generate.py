"""`somtab generate` as a Ray job: ray job submit -- python ray_jobs/generate.py --tasks N --out DIR"""

import sys

from somtab.cli.main import main

if __name__ == "__main__":
    main(["generate", *sys.argv[1:]])
