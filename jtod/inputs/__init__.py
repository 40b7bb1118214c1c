"""The validation of users' input, the base class of the records that hold it, and its display."""
