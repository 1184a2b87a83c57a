"""Models drawn from all that the schema offers, and the laws that each of them obeys."""
