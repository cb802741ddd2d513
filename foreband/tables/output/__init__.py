"""Write results to files, and format tables for a terminal or a page."""
