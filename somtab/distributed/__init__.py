"""Everything that runs on Ray: the cluster, prior actors, the task queue and the trainers."""
