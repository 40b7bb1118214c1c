"""What a design tells its reader: its summary, and a file for each kind of warning."""
