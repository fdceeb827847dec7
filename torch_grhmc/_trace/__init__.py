"""From a module to a traced target: a smooth density for each region, and its surfaces."""
