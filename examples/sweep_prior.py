"""Search for the share and the option of your own prior that give the best model on real tables.

Run it as `python sweep_prior.py [RECIPE] [key=value ...]` in the folder that holds `field_prior.py`. Add
`tables.data=FOLDER` to rank the trials on tables of your own field, and not on the four bundled ones.
"""

import sys

from somtab.cli.main import main

recipe, *overrides = sys.argv[1:] or ["quick", "run.steps=500"]
main(
    [
        *("sweep", recipe, "run.name=tolerances-sweep", "trials=6", "space=null"),
        "prior.custom.parts.function=field_prior:tolerances",
        "prior.custom.parts.share=0.3",
        "prior.custom.parts.options.width=0.8",
        "space.prior.custom.parts.share.uniform=[0.1, 0.9]",
        "space.prior.custom.parts.options.width.log_uniform=[0.4, 1.6]",
        *overrides,
    ]
)
