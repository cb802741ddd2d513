"""The HTTP API on the archive, and the service that hosts it. docs/api.md describes the routes."""
