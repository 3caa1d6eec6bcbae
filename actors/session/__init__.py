"""The client session actor, and the rules that it decides by."""
