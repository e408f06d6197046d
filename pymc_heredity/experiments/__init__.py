"""From an experiment's result to a decision: the next runs, and the best settings."""
