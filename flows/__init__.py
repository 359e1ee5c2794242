"""Studies, Prefect flows, run folders, the report and the command line."""
