"""Configuration, the coordinator, tracking, submission, the report and the CLI."""
