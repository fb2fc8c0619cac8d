"""The work of `init` and `check`: from an engineer's files to a site that can be trusted."""
