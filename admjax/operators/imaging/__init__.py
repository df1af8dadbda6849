"""The operators of imaging: blurs, differences, coils and projections."""
