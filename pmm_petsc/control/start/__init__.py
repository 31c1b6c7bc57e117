"""Where a control solve sets out: from coarser meshes, from an estimate, or by gradient steps."""
