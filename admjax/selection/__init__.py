"""Choosing a model from data: a grid of `mu`, cross-validation, refitting and reweighting."""
