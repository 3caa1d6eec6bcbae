"""Statement batching: several clients' statements on one backend at once."""
