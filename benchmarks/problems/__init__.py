"""What is solved: objectives and their data."""
