"""The file reader."""
