"""What a state means for the user: progress, status, means and statistics."""
