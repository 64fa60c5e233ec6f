"""One way to run any job over many recordings. ``job`` says what a job is."""
