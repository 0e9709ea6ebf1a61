"""The subcommands. Each has ``add_arguments(parser)`` and ``run_command(args)``."""
