"""The means of very many groups, which workers solve a shard at a time."""
