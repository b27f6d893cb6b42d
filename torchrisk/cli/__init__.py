"""The command line: one thin file a verb. Only this package imports Hydra."""
