"""The bridge between an MQTT broker and Kafka: readings come in, and forecasts go out.

`topics`, `payloads` and `retained` have the rules, with no I/O and no clock. `inbound` and
`outbound` each keep a connection of their own, so that neither direction holds up the other.
"""
