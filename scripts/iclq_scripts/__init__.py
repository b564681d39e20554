"""The `iclq` command, with its studies and reports."""
