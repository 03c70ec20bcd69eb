"""One module for each command of `daemon.cli`, with `configure(parser)` and `run(args)`.

A module's docstring is its command's help. Slow imports stand inside `run`, so that help is quick.
"""
