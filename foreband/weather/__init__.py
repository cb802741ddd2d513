"""Weather forecasts from Open-Meteo as covariates: live in `feed`, and past ones in `history`."""
