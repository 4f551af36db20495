"""Observation models: a linear or GP emission under a noise family, or a module of the user's."""
