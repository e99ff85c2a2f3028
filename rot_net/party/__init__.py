"""A party that runs its own service: drafting an agreement, joining, following changes, and its share."""
