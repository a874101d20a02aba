"""Proofs of storage: a client's challenges, and a service's answers."""
