"""When a run ends: `signs` pause it, `probing` examines the point, `termination` decides."""
