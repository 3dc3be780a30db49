"""What all results share: the report of a replay, and their export and storage."""
