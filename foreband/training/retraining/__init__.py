"""Automatic retraining, and the promotion of new versions. See docs/retraining.md.

The version that serves is the champion. A job trains a new version, which then forecasts in shadow
as the challenger. `trigger` decides when a job starts, `job` what it trains, and `gate` whether the
challenger is promoted, and whether it is rolled back afterwards. `service` runs this policy on
Kafka, and `simulation` in a backtest.
"""
