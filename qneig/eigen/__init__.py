"""The outer loop of the eigensolver. It reports to an observer and opens no file."""
