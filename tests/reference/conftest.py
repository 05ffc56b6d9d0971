# These scripts are run by hand. Without this, pytest would import them to look for doctests.
collect_ignore = ["compare.py", "likelihoods.py", "maximum.py"]
