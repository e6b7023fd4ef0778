"""How to write code on lanes, the instances on a last axis, that XLA compiles well."""
