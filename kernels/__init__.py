"""Array numerics that know no economics."""
