"""Find the table among a file's rows, whichever way it is laid out."""
