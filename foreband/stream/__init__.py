"""The service: the core, and around it stored state, the Kafka engine and the web pages."""
