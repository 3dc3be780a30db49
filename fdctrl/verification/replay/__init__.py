"""The replay: the one judge of every control. docs/replay.md lists its files in reading order."""
