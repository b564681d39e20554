"""One module for each subcommand. Each imports its libraries late, so that --help is quick."""
