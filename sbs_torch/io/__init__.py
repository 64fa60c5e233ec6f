"""Private: reading and writing audio, tables, scores and plots."""
