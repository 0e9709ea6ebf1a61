"""The parts that a model adds up: each is a basis, its penalties and its constraints."""
