"""Natural-gradient steps on plain tensors: structured Gaussians, curvature and step control."""
