"""One module per subcommand. Heavy imports stay inside the functions, so `--help` is quick."""
