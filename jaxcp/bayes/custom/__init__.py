"""The posterior of changes in the user's own model of a regime, by importance sampling."""
