"""Fine-tune the packaged classifier on one table, and score it before and after on rows that it has never seen.

Run it as `python examples/finetune.py [TIME_LIMIT]`. It writes the model to a new folder under `runs/`.
"""

import sys

from sklearn.datasets import make_classification
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

import somtab

X, y = make_classification(1200, n_features=12, n_informative=8, n_clusters_per_class=6, random_state=0)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)

result = somtab.finetune(X_train, y_train, time_limit=sys.argv[1] if sys.argv[1:] else "60s")
print(result.summary())

# A fine-tuned model still predicts from a context, so it is fitted like any other.
for model in ("packaged:small", result.model):
    probabilities = somtab.SOMTabClassifier(model).fit(X_train, y_train).predict_proba(X_test)
    print(f"test log-loss {log_loss(y_test, probabilities):.4f} with {model}")
