"""The fit that users hold."""
