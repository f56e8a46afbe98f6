"""Shape constraints: the claim that a user makes, its parser, and the rules for each edge."""
