"""A picture for each job, drawn without a display."""
