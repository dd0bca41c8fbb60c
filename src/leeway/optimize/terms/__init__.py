"""What a formulation is made of: objective terms, and the goals as constraints."""
