"""Errors, files, delimited text and threads: nothing about spacecraft."""
