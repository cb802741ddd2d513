"""The options, cell helpers and date words that every stage of the reader shares."""
