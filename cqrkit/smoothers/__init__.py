"""Ways to fit curves. Each implements `Smoother`, and has its own tuning."""
