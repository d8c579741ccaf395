"""What bfloat16 costs in accuracy: a model on a folder of real tables, in both precisions."""

import numpy as np

from benchmarks.harness import Options, Result
from somtab import SOMTabClassifier
from somtab.cli.output import progress
from somtab.evaluation.data.sources import load_datasets
from somtab.evaluation.metrics import mean_scores, score
from somtab.evaluation.scoring import fit_and_predict

MAX_CONTEXT, MAX_QUERIES = 1000, 1000
PRECISIONS = ("float32", "bfloat16")


def measure(options: Options) -> Result:
    """Mean scores over the tables, and the share of queries whose predicted class changes."""
    limits = {"max_context": MAX_CONTEXT, "max_queries": options.rows(MAX_QUERIES)}
    datasets = load_datasets(options.tables or "bundled", **limits)[: 1 if options.trial else None]
    scores: dict[str, list] = {precision: [] for precision in PRECISIONS}
    changed = []
    with progress("tables", len(datasets)) as advance:
        for dataset in datasets:
            classes = []
            for precision in PRECISIONS:
                classifier = SOMTabClassifier(options.model, precision=precision, device=options.device)
                probabilities = fit_and_predict(classifier, dataset)
                scores[precision].append(score(dataset.y_query, probabilities))
                classes.append(probabilities.argmax(1))
            changed.append(np.mean(classes[0] != classes[1]))
            advance(1)
    means = {precision: mean_scores(each)._asdict() for precision, each in scores.items()}
    return {"tables": len({d.name for d in datasets}), "changed": float(np.mean(changed)), **limits, **means}
