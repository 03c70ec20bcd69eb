"""Water and money: hydraulics, tariffs, forecasts, the three problems and their searches."""
