"""One process of the pooler: effects, supervision and the operator's commands."""
