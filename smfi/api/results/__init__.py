"""The results that users hold. They check arguments and delegate."""
