"""Problem files, channel matrices, saved designs and tables."""
