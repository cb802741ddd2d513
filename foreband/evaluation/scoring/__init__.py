"""Compare replayed forecasts with what came true, and with naive forecasts."""
