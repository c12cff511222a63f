"""A run's record in MLflow, and the interface that shows it."""
