"""What all results share: the requirement, the report of a replay, export and storage."""
