"""Bounds on input, far above real use, so that a wrong or hostile file is refused quickly. See docs/inputs.md."""

UNPACKED_BYTES = 50 * 1024**3
ARCHIVE_MEMBERS = 200_000
ARCHIVE_DEPTH = 3
VERTICES_IN_A_SHAPE = 5_000_000
POINTS_IN_A_YEAR = 5_000_000
WINDOW_DAYS = 730
