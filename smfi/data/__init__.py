"""Frames and files, as plain columns."""
