"""Reading and writing matrices and vectors."""
