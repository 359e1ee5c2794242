"""The report of a run, and the figures that commands draw."""
