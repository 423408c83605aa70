"""What the commands print: a progress bar during a run, and a summary after it."""
