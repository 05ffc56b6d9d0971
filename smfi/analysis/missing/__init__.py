"""What a fit says about its missing values: imputations and population quantities."""
