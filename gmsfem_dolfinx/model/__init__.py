"""M u' + A(t) u = f(t) with its outputs, for any discretization. Nothing here knows a mesh."""
