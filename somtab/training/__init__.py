"""The schedule, the optimiser, the loop and checkpoints. Nothing here knows of Ray or MLflow."""
