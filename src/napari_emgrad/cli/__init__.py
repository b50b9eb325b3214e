"""The ``emgrad`` command. Heavy libraries are imported only once a subcommand runs."""
