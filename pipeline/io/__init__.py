"""Readers. Dialects of files stop here."""
