"""Prior actors, and the queue that carries their tasks to the train workers."""
