"""The `bursts` and `cooccurrence` studies, of records that have a date and tags."""
