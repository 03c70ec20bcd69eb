"""Why a day has no feasible plan: what can be proved, and what short searches show."""
