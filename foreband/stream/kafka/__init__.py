"""The Kafka side of the worker: topics, the transactional engine, and clients for commands."""
