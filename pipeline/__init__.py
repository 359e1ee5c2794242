"""From geodata to the feature table, in plain functions. Internal: use the command line or `flows`."""
