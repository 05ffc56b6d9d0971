"""From formula text to frozen designs, which replay on new data."""
