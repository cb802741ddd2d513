"""The `tail_risk` and `mediation` studies: tail risk, and the channels that pass it on."""
