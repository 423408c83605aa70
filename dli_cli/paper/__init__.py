"""The paper's experiments: running them, and its figures beside ours."""
