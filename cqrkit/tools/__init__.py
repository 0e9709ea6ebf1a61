"""What only the command and the studies need: the reader of a user's table file."""
