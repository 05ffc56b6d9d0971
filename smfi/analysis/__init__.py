"""What is computed from a fit: predictions, intervals, comparisons and summaries."""
