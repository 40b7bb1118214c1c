"""What users type: checked values, frozen records, and their display."""
