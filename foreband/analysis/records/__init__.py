"""Bursts and clusters in dated, tagged records."""
