"""When a run of Algorithm 2 ends. Cheap `signs` pause it, `probing` looks, a `verdict` follows."""
