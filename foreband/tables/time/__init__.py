"""Turn dates and clock times as written into UTC times on a regular grid."""
