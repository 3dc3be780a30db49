"""One module for each study. Its `run(output)` writes its tables to that folder."""
