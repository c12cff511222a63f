"""What a worker can be asked about its rows. Every answer is typed, and merges."""
