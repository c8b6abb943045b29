"""What a program is made of: its data, units, error and proofs of no solution."""
