"""Reading request records back: checks, chains, reports, exports and proofs of storage."""
