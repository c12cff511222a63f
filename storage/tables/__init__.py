"""What is done to the columns beside the points: filters, group keys, and columns to keep."""
