"""Providers. Describing what a study needs (one module each), transferring it and storing it are separate things."""
